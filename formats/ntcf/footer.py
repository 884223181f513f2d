"""The header, the footer with its directory of segments, and recovery (sections 5, 10 and 11)."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from crc32c import crc32c

from formats.blocking import may_block
from formats.errors import Damaged, FormatError, LimitExceeded, Unsupported
from formats.ntcf import limits
from formats.ntcf.cursor import Cursor
from formats.ntcf.limits import check_limit
from formats.ntcf.schema import Kind, Schema, read_name
from formats.source import CHUNK_SIZE, Source, read_exact

MAGIC = b"NTCF"
VERSION = 1

HEADER_FIELDS = struct.Struct("<4sHHq16s")  # magic, version, flags, created, writerID
CRC = struct.Struct("<I")
HEADER_SIZE = HEADER_FIELDS.size + CRC.size
TOTALS = struct.Struct("<QQQ")  # totalRows, minTS, maxTS
EXTENT = struct.Struct("<QQ")  # offset, length
BOUNDS = struct.Struct("<QQ")  # minimum, maximum
CHUNK_ENTRY = struct.Struct("<QQQQB")  # chunkOffset, chunkLength, indexOffset, indexLength, flags
ENTRY_HAS_NULLS = 1
TRAILER = struct.Struct("<II4s")  # footerLen, crc32c, magic

MIN_FOOTER_SIZE = 34

MAX_RECOVERY_EFFORT = 512 << 20
"""The limit on the search for a checkpoint, in bytes checksummed.

Finding a trailer and parsing a byte each count as the number of bytes that could be checksummed in the same
time.
"""
TRAILER_EFFORT = 5000
PARSING_EFFORT = 64


@dataclass(frozen=True, slots=True)
class Header:
    created_ns: int
    writer_id: bytes


class ChunkEntry(NamedTuple):
    """Where one column of one segment is, and its zone map. A tuple is the quickest to make."""

    offset: int
    length: int
    index_offset: int
    index_length: int
    non_null: int
    minimum: int | bytes
    """As stored, so unsigned even for a timestamp. It means nothing if `non_null` is 0."""
    maximum: int | bytes

    @classmethod
    def parse(cls, cursor: Cursor, kind: Kind) -> Self:
        offset, length, index_offset, index_length, _flags = cursor.unpack(CHUNK_ENTRY)
        non_null = cursor.uvarint()
        low, high = cursor.unpack(BOUNDS) if kind is Kind.INTEGER else (cursor.string(), cursor.string())
        return cls(offset, length, index_offset, index_length, non_null, low, high)


@dataclass(frozen=True, slots=True)
class Segment:
    offset: int
    length: int
    rows: int
    min_time: int
    """This time is unsigned, as it is stored."""
    max_time: int
    chunks: tuple[ChunkEntry, ...]

    @classmethod
    def parse(cls, cursor: Cursor, kinds: list[Kind]) -> Self:
        offset, length = cursor.unpack(EXTENT)
        rows = check_limit(cursor.uvarint(), limits.MAX_SEGMENT_ROWS, "rows in a segment")
        check_limit(rows * len(kinds), limits.MAX_SEGMENT_CELLS, "values in a segment")
        min_time, max_time = cursor.unpack(BOUNDS)
        if cursor.uvarint() != len(kinds):
            raise Damaged("a segment and the schema disagree on the number of columns")
        chunks = tuple([ChunkEntry.parse(cursor, kind) for kind in kinds])
        for chunk in chunks:
            if chunk.non_null > rows:
                raise Damaged("a column has more values than its segment has rows")
            if not offset <= chunk.offset <= offset + length - chunk.length:
                raise Damaged("a chunk lies outside its segment")
            if (
                chunk.index_length
                and not offset <= chunk.index_offset <= offset + length - chunk.index_length
            ):
                raise Damaged("an index lies outside its segment")
        if sum(chunk.length + chunk.index_length for chunk in chunks) > length:
            raise Damaged("the chunks of a segment overlap")
        return cls(offset, length, rows, min_time, max_time, chunks)


@dataclass(frozen=True, slots=True)
class Footer:
    schema: Schema
    source_type: str
    rows: int
    min_time: int
    """This time is unsigned, as it is stored."""
    max_time: int
    segments: tuple[Segment, ...]
    end: int
    """The offset just past the trailer. If the file goes on after it, this is a recovered checkpoint."""

    @classmethod
    def parse(cls, body: bytes, end: int) -> Self:
        cursor = Cursor(body, "the footer")
        schema = Schema.parse(cursor)
        source_type = read_name(cursor)
        rows, min_time, max_time = cursor.unpack(TOTALS)
        kinds = [column.type.kind for column in schema.columns]
        count = cursor.uvarint()
        check_limit(count * len(kinds), limits.MAX_CHUNKS, "chunks (segments times columns)")
        allowed = max(limits.MAX_SEGMENT_CELLS, limits.MAX_CELLS_PER_BYTE * end)
        check_limit(rows * len(kinds), allowed, f"values in a file of {end:,} bytes")
        segments = tuple(Segment.parse(cursor, kinds) for _ in range(count))
        cursor.finish()
        if sum(segment.rows for segment in segments) != rows:
            raise Damaged("the rows of the segments do not add up to the footer's total")
        _check_extents(segments, end - TRAILER.size - len(body))
        return cls(schema, source_type, rows, min_time, max_time, segments, end)


class Zones(Protocol):
    """What a question needs to know of a segment."""

    @property
    def rows(self) -> int: ...

    @property
    def chunks(self) -> Sequence[ChunkEntry]: ...


class Directory(NamedTuple):
    """Columns and their zone maps: those of one footer, or of many."""

    schema: Schema
    segments: Sequence[Zones]


def _check_extents(segments: tuple[Segment, ...], footer_start: int) -> None:
    free = HEADER_SIZE
    for segment in sorted(segments, key=lambda segment: segment.offset):
        if segment.offset < free:
            raise Damaged("a segment overlaps the header or another segment")
        free = segment.offset + segment.length
    if free > footer_start:
        raise Damaged("a segment runs past the start of the footer")


def read_header(source: Source) -> Header:
    if source.read_at(0, len(MAGIC)) != MAGIC:
        raise Damaged("not an NTCF file" if source.size else "the file is empty")
    data = read_exact(source, 0, HEADER_SIZE, "the header")
    _magic, version, _flags, created_ns, writer_id = HEADER_FIELDS.unpack_from(data)
    if version != VERSION:
        raise Unsupported(f"NTCF version {version} is not supported, only version {VERSION}")
    if CRC.pack(crc32c(data[: HEADER_FIELDS.size])) != data[HEADER_FIELDS.size :]:
        raise Damaged("the header fails its checksum")
    return Header(created_ns, writer_id)


def read_footer(source: Source) -> Footer:
    """The final footer, or else the last checkpoint.

    A value in an unfinished segment can be made to look like a footer, checksum and all. So a checkpoint
    counts only if it parses and directly follows its own last segment.
    """
    may_block()
    problem: FormatError | None = None
    for body, end in _checked_bodies(source):
        if end == source.size:
            return Footer.parse(body, end)
        try:
            footer = Footer.parse(body, end)
        except FormatError as error:
            problem = problem or error
            continue
        free = max((segment.offset + segment.length for segment in footer.segments), default=HEADER_SIZE)
        if free == end - TRAILER.size - len(body):
            return footer
    raise problem or Damaged("the footer is missing or damaged, and there is no checkpoint to recover from")


def _checked_bodies(source: Source) -> Iterator[tuple[bytes, int]]:
    """Each footer body whose length and checksum hold, and the end of its trailer, last first."""
    effort = 0
    for end, length, checksum in _trailers(source):
        if MIN_FOOTER_SIZE <= length <= end - TRAILER.size - HEADER_SIZE:
            if end == source.size:
                check_limit(length, limits.MAX_FOOTER_SIZE, "bytes in the footer")
            if length <= limits.MAX_FOOTER_SIZE:
                body = source.read_at(end - TRAILER.size - length, length)
                effort += length
                if crc32c(body) == checksum:
                    yield body, end
                    effort += PARSING_EFFORT * length
        effort += TRAILER_EFFORT
        if effort > MAX_RECOVERY_EFFORT:
            raise LimitExceeded("the footer is damaged, and too many false trailers hide any checkpoint")


def _trailers(source: Source) -> Iterator[tuple[int, int, int]]:
    """The end, footer length and checksum of all that looks like a trailer, last first."""
    stop, step = source.size, TRAILER.size
    while stop - HEADER_SIZE >= TRAILER.size:
        start = max(HEADER_SIZE, stop - step)
        window = source.read_at(start, stop - start)
        found = len(window)
        while (found := window.rfind(MAGIC, TRAILER.size - len(MAGIC), found)) >= 0:
            end = found + len(MAGIC)
            length, checksum, _magic = TRAILER.unpack_from(window, end - TRAILER.size)
            yield start + end, length, checksum
        stop, step = start + TRAILER.size - 1, CHUNK_SIZE
