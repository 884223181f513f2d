"""An open file's columns and indexes, decoded on demand."""

import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from formats.cache import Cache
from formats.errors import FormatError
from formats.ntcf.arrays import Numbers
from formats.ntcf.decoding.chunk import decode_chunk
from formats.ntcf.decoding.indexes import Index
from formats.ntcf.limits import MAX_CHUNK_SIZE, MAX_ROW_SIZE, MAX_SEGMENT_SIZE, check_limit
from formats.ntcf.outline import Outline
from formats.ntcf.parallel import in_turn
from formats.ntcf.vector import Block, Vector, longest_row, row_bound

SPARSE = 16
"""With fewer than one row in so many wanted, only those rows are decoded."""
COMPACT_SIZE = 256 << 10

_JUST_SEARCHED = Cache(6 << 20)
"""A small cache for the columns that a filter passes over.

With it, a search of a large table neither empties the main cache nor has to touch fresh memory.
"""


class Store:
    def __init__(
        self,
        outline: Outline,
        cache: Cache,
        resources: object = None,
        *,
        warn: Callable[[str], None] = lambda message: None,
    ) -> None:
        """`warn` tells the person what they should know about an answer."""
        self.warn = warn
        self.opened_ns = time.time_ns()
        self._resources = resources  # they close the source once dropped, and views can outlive a table
        self.outline = outline
        self.cache = cache
        self.key: Hashable = outline.lineage.key
        self.footer = outline.footer
        self.schema = self.footer.schema
        self.segments = self.footer.segments

    def vector(self, segment: int, column: int, picks: Numbers | None = None) -> Vector:
        """One column of one segment, or its rows at `picks`."""
        if (whole := self._decoded(segment, column)) is None:
            if picks is not None and len(picks) * SPARSE < self.segments[segment].rows:
                return self.decode(segment, column, picks)
            whole = self.cache.get((self.key, segment, column), lambda: self.decode(segment, column))
        return whole if picks is None else whole.take(picks)

    def searched(self, segment: int, column: int) -> Vector:
        """A column that a filter passes over. Unless it is compact, it is kept only for a moment."""
        if (whole := self._decoded(segment, column)) is None:
            whole = self.decode(segment, column)
            (self.cache if whole.nbytes <= COMPACT_SIZE else _JUST_SEARCHED).put(
                (self.key, segment, column), whole
            )
        return whole

    def _decoded(self, segment: int, column: int) -> Vector | None:
        key = (self.key, segment, column)
        whole: Vector | None = self.cache.peek(key)
        return _JUST_SEARCHED.peek(key) if whole is None else whole

    def block(self, segment: int, columns: Sequence[int], picks: Numbers | None = None) -> Block:
        vectors, size = [], 0
        for column in columns:
            vectors.append(self.vector(segment, column, picks))
            size = check_limit(size + vectors[-1].nbytes, MAX_SEGMENT_SIZE, "decoded bytes in a segment")
        if row_bound(vectors) > MAX_ROW_SIZE:
            check_limit(longest_row(vectors), MAX_ROW_SIZE, "bytes in a row")
        return vectors

    def is_decoded(self, segment: int, column: int) -> bool:
        return self._decoded(segment, column) is not None

    def decode(self, segment: int, column: int, picks: Numbers | None = None) -> Vector:
        """Decode a column from the file, even if the cache holds it."""
        entry = self.segments[segment].chunks[column]
        with self.placed(segment, column):
            data = self.outline.source.read_at(
                entry.offset, check_limit(entry.length, MAX_CHUNK_SIZE, "bytes in a chunk")
            )
            with in_turn:
                return decode_chunk(
                    data, self.schema.columns[column].type, self.segments[segment].rows, entry, picks
                )

    def index(self, segment: int, column: int) -> Index | None:
        entry = self.segments[segment].chunks[column]
        if not entry.index_length:
            return None
        kind = self.schema.columns[column].type.kind
        return Index(self.outline.source, entry, kind, self.segments[segment].rows)

    def placed(self, segment: int, column: int) -> AbstractContextManager[None]:
        """Say where an error was met."""
        return _placed(segment, self.schema.labels[column])


@contextmanager
def _placed(segment: int, label: str) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise type(error)(f"segment {segment}, column {label}: {error}") from None
