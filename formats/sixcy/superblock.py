"""The superblock (section 4)."""

import struct
import zlib
from dataclasses import dataclass

from formats.errors import Damaged, Unsupported
from formats.source import Source

MAGIC = b".6cy"
VERSION = 3
SIZE = 256
FIXED = struct.Struct("<4sI16sIQQH")
CRC = struct.Struct("<I")
UUID_SIZE = 16
MAX_CODECS = (SIZE - FIXED.size - CRC.size) // UUID_SIZE
FLAG_ENCRYPTED = 1
OLD_RELEASES = {1: "0.1", 2: "0.2"}


@dataclass(frozen=True)
class Superblock:
    archive_uuid: bytes
    encrypted: bool
    required_codecs: tuple[bytes, ...]
    index_offset: int = 0
    """Zero until the archive is finished."""
    index_size: int = 0

    def __bytes__(self) -> bytes:
        covered = FIXED.pack(
            MAGIC,
            VERSION,
            self.archive_uuid,
            FLAG_ENCRYPTED if self.encrypted else 0,
            self.index_offset,
            self.index_size,
            len(self.required_codecs),
        ) + b"".join(self.required_codecs)
        return (covered + CRC.pack(zlib.crc32(covered))).ljust(SIZE, b"\0")


def read_superblock(source: Source) -> Superblock | None:
    """Return None if the superblock is all zeros, as the reference writer leaves it until it has finished."""
    data = source.read_at(0, SIZE)
    if data == bytes(SIZE):
        return None
    if not data.startswith(MAGIC):
        raise Damaged("not a .6cy archive" if data else "the file is empty")
    if len(data) >= 8:  # before the CRC32, which other versions keep elsewhere or not at all
        _check_version(int.from_bytes(data[4:8], "little"))
    if len(data) < SIZE:
        raise Damaged("the superblock is cut short")
    _, _, archive_uuid, flags, index_offset, index_size, count = FIXED.unpack_from(data)
    if count > MAX_CODECS:
        raise Damaged(f"the superblock lists {count} codecs, but has room for {MAX_CODECS}")
    end = FIXED.size + count * UUID_SIZE
    if CRC.unpack_from(data, end)[0] != zlib.crc32(data[:end]):
        raise Damaged("the superblock fails its CRC32")
    codecs = tuple(data[start : start + UUID_SIZE] for start in range(FIXED.size, end, UUID_SIZE))
    return Superblock(archive_uuid, bool(flags & FLAG_ENCRYPTED), codecs, index_offset, index_size)


def _check_version(version: int) -> None:
    if version in OLD_RELEASES:
        raise Unsupported(
            f"the old .6cy format version {version}; only version {VERSION} can be read, "
            f"so unpack it with 6cy {OLD_RELEASES[version]}"
        )
    if version != VERSION:
        age = "newer" if version > VERSION else "unknown"
        raise Unsupported(f"the {age} .6cy format version {version}; only version {VERSION} can be read")


def is_encrypted(source: Source) -> bool:
    superblock = read_superblock(source)
    return bool(superblock and superblock.encrypted)


def check_encrypted(source: Source) -> None:
    """Anyone could have put a plain archive in the place of the one that a passphrase is given for."""
    if (superblock := read_superblock(source)) is None:
        raise Damaged(
            "its superblock is lost, and with it the salt; give no passphrase to recover what is plain"
        )
    if not superblock.encrypted:
        raise Damaged(
            "it is not encrypted, so anyone could have made it; if you trust it, give no passphrase"
        )
