"""Writes what follows the last block: the INDEX (section 9) and the recovery map (section 10)."""

import struct
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

import msgspec
import zstandard
from blake3 import blake3

from formats.errors import LimitExceeded
from formats.sixcy import header, limits
from formats.sixcy.codecs import ZSTD
from formats.sixcy.header import INDEX, NO_FILE, Header
from formats.sixcy.records import Record

CHECKPOINT = b'{"archive_offset":%d,"last_file_id":%d,"timestamp":%d}'
RECORDS_AT_ONCE = 64
SKIPPABLE_FRAME = struct.Struct("<II")
SKIPPABLE_MAGIC = 0x184D2A50


def write_index(stream: BinaryIO, records: Iterable[Record]) -> int:
    """Returns the size of the payload."""
    start = stream.tell()
    stream.write(bytes(header.SIZE))
    digest, size, compressor = blake3(), 0, zstandard.ZstdCompressor().compressobj()
    for piece in _index_json(records):
        size += len(piece)
        if size > limits.INDEX.most:
            raise LimitExceeded(
                f"the INDEX would be over the limit of {limits.INDEX.most >> 20} MiB; use larger chunks"
            )
        digest.update(piece)
        stream.write(compressor.compress(piece))
    stream.write(compressor.flush())
    # The index of a huge file of zeros shrinks so well that a reader would take it for a bomb.
    if (padding := limits.INDEX.least_stored(size) - (stream.tell() - start - header.SIZE)) > 0:
        stream.write(SKIPPABLE_FRAME.pack(SKIPPABLE_MAGIC, padding) + bytes(padding))
    stored = stream.tell() - start - header.SIZE
    fields = Header(0, header.SIZE, INDEX, 0, ZSTD.uuid, NO_FILE, 0, size, stored, digest.digest())
    patch(stream, start, bytes(fields))
    return stored


def write_recovery_map(stream: BinaryIO, checkpoints: Iterable[tuple[int, int, int]]) -> None:
    start = stream.tell()
    stream.write(bytes(8))
    entries = _with_commas(CHECKPOINT % checkpoint for checkpoint in checkpoints)
    stream.writelines(chain([b'{"checkpoints":['], entries, [b"]}"]))
    patch(stream, start, (stream.tell() - start - 8).to_bytes(8, "little"))


def patch(stream: BinaryIO, offset: int, data: bytes) -> None:
    end = stream.tell()
    stream.seek(offset)
    stream.write(data)
    stream.seek(end)


def _index_json(records: Iterable[Record]) -> Iterator[bytes]:
    root, encode = blake3(), msgspec.json.Encoder().encode

    def encoded(some: list[Record]) -> bytes:
        root.update(b"".join([bytes(ref.content_hash) for record in some for ref in record.block_refs]))
        return encode(some)[1:-1]

    yield b'{"records":['
    yield from _with_commas(map(encoded, _in_lists(records)))
    yield b'],"root_hash":%s}' % encode(list(root.digest()))


def _with_commas(items: Iterable[bytes]) -> Iterator[bytes]:
    for number, item in enumerate(items):
        yield b"," + item if number else item


def _in_lists(records: Iterable[Record]) -> Iterator[list[Record]]:
    remaining = iter(records)
    while some := list(islice(remaining, RECORDS_AT_ONCE)):
        yield some
