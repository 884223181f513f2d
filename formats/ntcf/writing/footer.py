"""Writes the header and the footer (sections 5 and 10)."""

import time

from crc32c import crc32c

from formats.errors import InvalidInput
from formats.ntcf import footer, limits
from formats.ntcf.footer import BOUNDS, CHUNK_ENTRY, EXTENT, ChunkEntry, Segment
from formats.ntcf.limits import check_limit
from formats.ntcf.schema import COLUMN_INDEXED, COLUMN_NULLABLE, SCHEMA_ID, SCHEMA_VERSION, Schema
from formats.ntcf.writing.packing import string, uvarint

WRITER_ID = b"sixfs"


def encode_header() -> bytes:
    fields = footer.HEADER_FIELDS.pack(footer.MAGIC, footer.VERSION, 0, time.time_ns(), WRITER_ID)
    return fields + footer.CRC.pack(crc32c(fields))


class Directory:
    """The footer of a growing table. Each segment is encoded once, however many checkpoints follow."""

    def __init__(self, schema: Schema, source_type: str) -> None:
        self._schema = schema
        self._head = _encode_schema(schema) + _name(source_type)
        self._entries = bytearray()
        self._times: list[int] = []
        self.segments = 0
        self.rows = 0

    @property
    def size(self) -> int:
        return len(self._head) + footer.TOTALS.size + len(uvarint(self.segments + 1)) + len(self._entries)

    def add(self, segment: Segment) -> None:
        entry = b"".join(
            [
                EXTENT.pack(segment.offset, segment.length),
                uvarint(segment.rows),
                BOUNDS.pack(segment.min_time, segment.max_time),
                uvarint(len(segment.chunks)),
                *(_encode_entry(chunk, segment.rows) for chunk in segment.chunks),
            ]
        )
        chunks = (self.segments + 1) * len(segment.chunks)
        check_limit(chunks, limits.MAX_CHUNKS, "chunks (segments times columns)")
        check_limit(self.size + len(entry), limits.MAX_FOOTER_SIZE, "bytes in the footer")
        self._entries += entry
        self.segments += 1
        self.rows += segment.rows
        if (position := self._schema.time_column) is not None and segment.chunks[position].non_null:
            times = [*self._times, segment.min_time, segment.max_time]
            self._times = [min(times), max(times)]

    def encode(self) -> bytes:
        totals = footer.TOTALS.pack(self.rows, *self._times or (0, 0))
        body = b"".join([self._head, totals, uvarint(self.segments), self._entries])
        return body + footer.TRAILER.pack(len(body), crc32c(body), footer.MAGIC)


def _encode_schema(schema: Schema) -> bytes:
    if not check_limit(len(schema.columns), limits.MAX_COLUMNS, "columns"):
        raise InvalidInput("a table needs at least one column")
    if not (0 <= schema.id < 1 << 32 and 0 <= schema.version < 1 << 16):
        raise InvalidInput("a schema's id must fit in 32 bits, and its version in 16")
    parts = [SCHEMA_ID.pack(schema.id), _name(schema.name), SCHEMA_VERSION.pack(schema.version)]
    parts.append(uvarint(len(schema.columns)))
    for column in schema.columns:
        flags = COLUMN_INDEXED * column.indexed | COLUMN_NULLABLE * column.nullable
        parts += [_name(column.name), bytes([column.type, flags])]
    return b"".join(parts)


def _name(name: str) -> bytes:
    try:
        octets = name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise InvalidInput(f"the name {name!r} is not valid Unicode") from None
    check_limit(len(octets), limits.MAX_NAME_SIZE, "bytes in a name")
    return string(octets)


def _encode_entry(chunk: ChunkEntry, rows: int) -> bytes:
    flags = footer.ENTRY_HAS_NULLS if chunk.non_null < rows else 0
    place = CHUNK_ENTRY.pack(chunk.offset, chunk.length, chunk.index_offset, chunk.index_length, flags)
    if isinstance(chunk.minimum, bytes) and isinstance(chunk.maximum, bytes):
        return place + uvarint(chunk.non_null) + string(chunk.minimum) + string(chunk.maximum)
    return place + uvarint(chunk.non_null) + BOUNDS.pack(chunk.minimum, chunk.maximum)
