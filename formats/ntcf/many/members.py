"""What is kept of each of many files: its footer, packed, and a `Source` that holds no descriptor."""

import marshal
from array import array
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple, Self, TypeVar, cast

from formats.ntcf.decoding.chunk import LATEST, zone
from formats.ntcf.footer import HEADER_SIZE, ChunkEntry, Header, Segment, read_header
from formats.ntcf.outline import Outline
from formats.ntcf.schema import Schema, Type
from formats.ntcf.store import Placed
from formats.source import Source

T = TypeVar("T")

JUST_STARTED = "the file has a header, but no rows yet"


class Found(NamedTuple):
    """A file that has been listed, and not yet read."""

    name: str
    """Its value in the column `_file`."""
    path: str
    """What messages call it."""
    version: Hashable
    open: Callable[[], Source]
    mtime_ns: int = 0
    is_remote: bool = False


class PackedSegment(NamedTuple):
    """As objects, the entries of a segment's chunks take six times the memory."""

    rows: int
    entries: bytes
    offsets: "array[int]"

    @classmethod
    def of(cls, segment: Segment) -> Self:
        entries = [marshal.dumps(tuple(chunk), 2) for chunk in segment.chunks]
        return cls(segment.rows, b"".join(entries), array("I", accumulate(map(len, entries), initial=0)))

    def chunk(self, column: int) -> ChunkEntry:
        return ChunkEntry(*marshal.loads(self.entries[self.offsets[column] : self.offsets[column + 1]]))


class Columns(NamedTuple):
    """A file's schema. Files that agree in this share one."""

    schema: Schema
    without_values: frozenset[int]


@dataclass(frozen=True, slots=True)
class Member:
    name: str
    path: str
    version: Hashable
    source: Source
    header: Header
    columns: Columns
    segments: tuple[PackedSegment, ...]
    first_time: int
    """`LATEST` if it has none."""
    recovery: str | None
    lineage: object = field(default_factory=object)
    """It is shared with an earlier version of the file, to which this one only adds."""

    @classmethod
    def read(cls, found: Found, earlier: "Member | None" = None) -> Self:
        with Placed(file=found.path):
            source = found.open()
            where = found.name, found.path, found.version, source
            if source.size == HEADER_SIZE:
                return cls(
                    *where, read_header(source), Columns(Schema(()), frozenset()), (), LATEST, JUST_STARTED
                )
            outline = Outline(source)
        schema, segments = outline.footer.schema, outline.footer.segments
        schema = replace(schema, columns=tuple(map(_shared, schema.columns)))
        empty = (n for n in range(len(schema.columns)) if not any(one.chunks[n].non_null for one in segments))
        time = schema.time_column
        entries = [] if time is None else [segment.chunks[time] for segment in segments]
        first = min(
            (cast(int, zone(Type.TIMESTAMP, one)[0]) for one in entries if one.non_null), default=LATEST
        )
        columns, packed = _shared(Columns(schema, frozenset(empty))), tuple(map(PackedSegment.of, segments))
        member = cls(*where, outline.header, columns, packed, first, outline.recovery)
        return replace(member, lineage=earlier.lineage) if earlier and member._adds_to(earlier) else member

    @property
    def nbytes(self) -> int:
        packed = sum(300 + len(one.entries) + 4 * len(one.offsets) for one in self.segments)
        return 1500 + 2 * len(self.path) + packed

    def _adds_to(self, earlier: "Member") -> bool:
        is_alike = (self.header, self.columns.schema) == (earlier.header, earlier.columns.schema)
        has_grown = self.source.size > earlier.source.size
        return is_alike and has_grown and self.segments[: len(earlier.segments)] == earlier.segments


def _shared(value: T) -> T:
    return cast(T, _first_like(value))


@lru_cache(1 << 14)
def _first_like(value: Hashable) -> Hashable:
    return value
