"""What a file's two ends say. It takes neither numpy nor pyarrow to find out."""

from dataclasses import dataclass, field

from formats.ntcf.footer import Segment, read_footer, read_header
from formats.source import Source


@dataclass
class Lineage:
    """Shared by a file and its later states, for as long as they only add segments."""

    segments: tuple[Segment, ...]
    key: object = field(default_factory=object)
    """The start of their cache keys, so that what was worked out for a segment is kept as the file grows."""


class Outline:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.header = read_header(source)
        self.footer = read_footer(source)
        self.lineage = Lineage(self.footer.segments)

    @property
    def ignored_bytes(self) -> int:
        """What follows the last footer."""
        return self.source.size - self.footer.end

    @property
    def recovery(self) -> str | None:
        """What to tell the user, if the file does not end in a footer."""
        if not self.ignored_bytes:
            return None
        return (
            f"the file is unfinished or damaged at its end: showing the {self.footer.rows:,} rows"
            f" of its last checkpoint, without the last {self.ignored_bytes:,} bytes"
        )

    def successor(self, source: Source) -> "Outline | None":
        """The outline of `source`, if that is this file with more added."""
        new = Outline(source)
        known = self.lineage.segments
        if (new.header, new.footer.schema) != (self.header, self.footer.schema):
            return None
        if new.footer.segments[: len(known)] != known:
            return None
        new.lineage = self.lineage
        new.lineage.segments = new.footer.segments
        return new
