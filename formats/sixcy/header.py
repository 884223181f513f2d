"""The header that starts every block (sections 5 and 6)."""

import struct
import zlib
from typing import NamedTuple

from formats.errors import Damaged
from formats.source import Source

MAGIC = b"KCLB"
VERSION = 1
COVERED = struct.Struct("<4sHHHH16sIQII32s")
SIZE = COVERED.size + 4
FLAG_ENCRYPTED = 1
NO_FILE = 0xFFFF_FFFF

DATA, INDEX, SOLID = BLOCK_TYPES = range(3)


class Header(NamedTuple):
    """A tuple, since one is made for every block that is read or scanned."""

    offset: int
    """Where the header lies in the archive; not itself stored."""
    header_size: int
    block_type: int
    flags: int
    codec_uuid: bytes
    file_id: int
    file_offset: int
    orig_size: int
    comp_size: int
    content_hash: bytes

    @property
    def encrypted(self) -> bool:
        return bool(self.flags & FLAG_ENCRYPTED)

    @property
    def payload_offset(self) -> int:
        return self.offset + self.header_size

    @property
    def end(self) -> int:
        return self.offset + self.header_size + self.comp_size

    def __bytes__(self) -> bytes:
        covered = COVERED.pack(MAGIC, VERSION, *self[1:])
        return covered + zlib.crc32(covered).to_bytes(4, "little")

    def __str__(self) -> str:
        return f"the block at byte {self.offset}"


def read_header(source: Source, offset: int) -> Header:
    if offset + SIZE > source.size:
        raise Damaged(f"the block at byte {offset} lies past the end of the file")
    data = source.read_at(offset, SIZE)
    if zlib.crc32(data[: COVERED.size]) != int.from_bytes(data[COVERED.size :], "little"):
        raise Damaged(f"the header of the block at byte {offset} fails its CRC32")
    magic, version, *fields = COVERED.unpack_from(data)
    header = Header(offset, *fields)
    if magic != MAGIC:
        raise Damaged(f"{header} has the wrong magic number")
    if version < VERSION or header.header_size < SIZE:  # later versions only add fields (section 5.6)
        raise Damaged(f"{header} has a header of version {version} and {header.header_size} bytes")
    if header.block_type not in BLOCK_TYPES:
        raise Damaged(f"{header} has the reserved type {header.block_type}")
    return header


def claimed_end(source: Source, offset: int) -> int:
    """Where a block with a damaged header says that it ends: a guess, to be confirmed by what is there."""
    data = source.read_at(offset, SIZE).ljust(SIZE, b"\0")
    return offset + SIZE + Header(offset, *COVERED.unpack_from(data)[2:]).comp_size
