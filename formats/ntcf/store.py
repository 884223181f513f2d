"""An open file: its footer, and its columns and indexes on demand."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from formats.cache import Cache
from formats.errors import FormatError
from formats.ntcf.arrays import Numbers
from formats.ntcf.decoding.chunk import decode_chunk
from formats.ntcf.decoding.indexes import Index
from formats.ntcf.footer import Segment, read_footer, read_header
from formats.ntcf.limits import MAX_CHUNK_SIZE, MAX_ROW_SIZE, MAX_SEGMENT_SIZE, check_limit
from formats.ntcf.vector import Block, Vector, longest_row, row_bound
from formats.source import Source

SPARSE = 16
"""With fewer than one row in so many wanted, only those rows are decoded."""


@dataclass(eq=False)
class Lineage:
    """Starts the cache keys of a file, and of its later states for as long as they only add segments."""

    segments: tuple[Segment, ...]


class Store:
    def __init__(self, source: Source, cache: Cache) -> None:
        self.source = source
        self.cache = cache
        self.header = read_header(source)
        self.footer = read_footer(source)
        self.schema = self.footer.schema
        self.segments = self.footer.segments
        self.lineage = Lineage(self.segments)

    @property
    def recovery(self) -> str | None:
        """What to tell the user, if the file does not end in a footer."""
        if unused := self.source.size - self.footer.end:
            return (
                f"the file is unfinished or damaged at its end: showing the {self.footer.rows:,} rows"
                f" of its last checkpoint, without the last {unused:,} bytes"
            )
        return None

    def successor(self, source: Source) -> "Store | None":
        """A store that shares this one's work, if `source` is this file with more added."""
        new = Store(source, self.cache)
        known = self.lineage.segments
        if (new.header, new.schema, new.segments[: len(known)]) != (self.header, self.schema, known):
            return None
        new.lineage = self.lineage
        new.lineage.segments = new.segments
        return new

    def vector(self, segment: int, column: int, picks: Numbers | None = None) -> Vector:
        """One column of one segment, or its rows at `picks`."""
        key = (self.lineage, segment, column)
        if picks is not None and len(picks) * SPARSE < self.segments[segment].rows:
            whole: Vector | None = self.cache.peek(key)
            return self.decode(segment, column, picks) if whole is None else whole.take(picks)
        whole = self.cache.get(key, lambda: self.decode(segment, column))
        return whole if picks is None else whole.take(picks)

    def block(self, segment: int, columns: Sequence[int], picks: Numbers | None = None) -> Block:
        vectors, size = [], 0
        for column in columns:
            vectors.append(self.vector(segment, column, picks))
            size = check_limit(size + vectors[-1].nbytes, MAX_SEGMENT_SIZE, "decoded bytes in a segment")
        if row_bound(vectors) > MAX_ROW_SIZE:
            check_limit(longest_row(vectors), MAX_ROW_SIZE, "bytes in a row")
        return vectors

    def is_decoded(self, segment: int, column: int) -> bool:
        return self.cache.peek((self.lineage, segment, column)) is not None

    def decode(self, segment: int, column: int, picks: Numbers | None = None) -> Vector:
        """From the file, whatever the cache holds."""
        entry = self.segments[segment].chunks[column]
        with self.placed(segment, column):
            data = self.source.read_at(
                entry.offset, check_limit(entry.length, MAX_CHUNK_SIZE, "bytes in a chunk")
            )
            return decode_chunk(
                data, self.schema.columns[column].type, self.segments[segment].rows, entry, picks
            )

    def index(self, segment: int, column: int) -> Index | None:
        entry = self.segments[segment].chunks[column]
        return (
            Index(self.source, entry, self.schema.columns[column].type.kind) if entry.index_length else None
        )

    @contextmanager
    def placed(self, segment: int, column: int) -> Iterator[None]:
        """Say where an error was met."""
        try:
            yield
        except FormatError as error:
            raise type(error)(f"segment {segment}, column {self.schema.labels[column]}: {error}") from None
