"""A table's columns and indexes, decoded on demand."""

import time
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import FormatError
from formats.ntcf.arrays import Numbers
from formats.ntcf.decoding.chunk import decode_chunk, decode_values
from formats.ntcf.decoding.few_rows import FEW
from formats.ntcf.decoding.indexes import Index
from formats.ntcf.filtering.filters import Filter, parse_filter
from formats.ntcf.footer import ChunkEntry, Directory, Zones
from formats.ntcf.limits import MAX_CHUNK_SIZE, MAX_ROW_SIZE, MAX_SEGMENT_SIZE, check_limit
from formats.ntcf.outline import Outline
from formats.ntcf.parallel import in_order_if_slow, in_turn
from formats.ntcf.schema import Schema, Type
from formats.ntcf.stretches import Stretches
from formats.ntcf.vector import Block, Handful, Values, Vector, longest_row, row_bound, size_of
from formats.parallel import in_threads
from formats.source import Source, is_remote

T = TypeVar("T")

LONG_SEGMENT = 1 << 15
"""With fewer rows, most of the work holds the GIL, and more threads only make it slower."""
SPARSE = 16
"""With fewer than one row in so many wanted, only those rows are decoded."""
COMPACT_SIZE = 256 << 10

_JUST_SEARCHED = Cache(6 << 20)
"""A small cache for the columns that a filter passes over.

With it, a search of a large table neither empties the main cache nor has to touch fresh memory.
"""


Warn = Callable[[str], None]
"""Tells the person what they should know about an answer."""


class Store:
    """The segments of one file or of many. A column is given by its position in `schema`."""

    remarks: Sequence[str] = ()
    """They hold for every answer."""
    is_remote = False

    def __init__(
        self, schema: Schema, segments: Sequence[Zones], key: Hashable, cache: Cache, warn: Warn
    ) -> None:
        """`key` starts the cache keys. A later state of the table keeps it, if it only adds segments."""
        self.schema = self.named = self.shown = schema
        """`named` has the first columns of `schema`, which can be named, and `shown` those of a row."""
        self.segments, self.key, self.cache, self.warn = segments, key, cache, warn
        self.rows = sum(segment.rows for segment in segments)
        self.opened_ns = time.time_ns()
        self.state = object()
        """It stands in the cache key of what any change of the table changes."""

    @abstractmethod
    def decode(
        self, segment: int, column: int, picks: Numbers | None = None, source: Source | None = None
    ) -> Vector:
        """Decode a column from its file, even if the cache holds it. `source` stands in for that file."""

    @abstractmethod
    def source_of(self, segment: int) -> Source: ...

    @abstractmethod
    def placed(self, segment: int, column: int) -> AbstractContextManager[None]:
        """Say where an error was met."""

    def index(self, segment: int, column: int) -> Index | None:
        zones, kind = self.segments[segment], self.schema.columns[column].type.kind
        entry = zones.chunks[column]
        return Index(self.source_of(segment), entry, kind, zones.rows) if entry.index_length else None

    def in_order(self, work: Callable[[int], T], segments: Iterable[int]) -> Iterator[T]:
        """As `map`, on as many threads as pays."""
        may_block()
        if self.is_remote:
            return in_threads(work, segments)
        is_long = self.rows >= LONG_SEGMENT * len(self.segments)
        return in_order_if_slow(work, segments) if is_long else map(work, segments)

    @property
    def directory(self) -> Directory:
        return Directory(self.named, self.segments)

    def filter(self, text: str, now: int) -> Filter:
        return parse_filter(text, self.directory, now)

    def vector(
        self, segment: int, column: int, picks: Numbers | None = None, source: Source | None = None
    ) -> Vector:
        """One column of one segment, or its rows at `picks`."""
        if (whole := self._decoded(segment, column)) is None:
            if picks is not None and len(picks) * SPARSE < self.segments[segment].rows:
                return self.decode(segment, column, picks, source)
            whole = self.cache.get(
                (self.key, segment, column), lambda: self.decode(segment, column, None, source)
            )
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
        zones, known = self.segments[segment], [self._decoded(segment, column) for column in columns]
        missing = {
            column: zones.chunks[column] for column, one in zip(columns, known, strict=True) if one is None
        }
        source = Stretches(self.source_of(segment), missing.values())
        if picks is not None and len(picks) <= FEW and len(picks) * SPARSE < zones.rows:
            values = [
                self._values(segment, column, missing[column], picks, source)
                if one is None
                else one.values_at(picks)
                for column, one in zip(columns, known, strict=True)
            ]
            block: Block = Handful([self.schema.columns[column].type for column in columns], values)
            size = check_limit(size_of(block), MAX_SEGMENT_SIZE, "decoded bytes in a segment")
        else:
            block = vectors = list[Vector]()
            size = 0
            for column in columns:
                vectors.append(self.vector(segment, column, picks, source))
                size = check_limit(size + vectors[-1].nbytes, MAX_SEGMENT_SIZE, "decoded bytes in a segment")
        if size > MAX_ROW_SIZE and row_bound(block) > MAX_ROW_SIZE:
            check_limit(longest_row(block), MAX_ROW_SIZE, "bytes in a row")
        return block

    def is_stored(self, segment: int, column: int) -> bool:
        """Whether a chunk has the column's values just as they are."""
        return True

    def _values(self, segment: int, column: int, entry: ChunkEntry, picks: Numbers, source: Source) -> Values:
        if self.is_stored(segment, column):
            type, rows = self.schema.columns[column].type, self.segments[segment].rows
            try:
                data = _stored_bytes(source, entry)
                with in_turn:
                    return decode_values(data, type, rows, entry, picks)
            except (FormatError, OSError):
                with self.placed(segment, column):
                    raise
        return self.decode(segment, column, picks, source).values_at()

    def is_decoded(self, segment: int, column: int) -> bool:
        return self._decoded(segment, column) is not None


class FileStore(Store):
    def __init__(
        self, outline: Outline, cache: Cache, resources: object = None, *, warn: Warn = lambda message: None
    ) -> None:
        super().__init__(outline.footer.schema, outline.footer.segments, outline.lineage.key, cache, warn)
        self._resources = resources  # they close the source once dropped, and views can outlive a table
        self.outline = outline
        self.is_remote = is_remote(outline.source)

    def source_of(self, segment: int) -> Source:
        return self.outline.source

    def decode(
        self, segment: int, column: int, picks: Numbers | None = None, source: Source | None = None
    ) -> Vector:
        zones, type = self.segments[segment], self.schema.columns[column].type
        with self.placed(segment, column):
            return read_chunk(source or self.outline.source, zones.chunks[column], type, zones.rows, picks)

    def placed(self, segment: int, column: int) -> AbstractContextManager[None]:
        return Placed(f"segment {segment}, column {self.schema.labels[column]}")


def read_chunk(source: Source, entry: ChunkEntry, type: Type, rows: int, picks: Numbers | None) -> Vector:
    data = _stored_bytes(source, entry)
    with in_turn:
        return decode_chunk(data, type, rows, entry, picks)


def _stored_bytes(source: Source, entry: ChunkEntry) -> bytes:
    return source.read_at(entry.offset, check_limit(entry.length, MAX_CHUNK_SIZE, "bytes in a chunk"))


class Placed:
    """Puts a place in a table before the message of an error, and a file's name before that."""

    __slots__ = ("_file", "_place")

    def __init__(self, place: str = "", file: str = "") -> None:
        self._place, self._file = place, file

    def __enter__(self) -> None:
        return

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, FormatError):
            raise type(error)(": ".join(filter(None, (self._file, self._place, str(error))))) from None
        if isinstance(error, OSError) and self._file:
            raise OSError(error.errno, f"{self._file}: {error.strerror}") from None
