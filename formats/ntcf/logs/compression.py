"""Compressed logs. Each format may have several members, and no block of output is much over a given size."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import zstandard

GZIP_WINDOW = 31
MAX_WINDOW = 1 << 31
ZSTD_STEP = 1 << 10
"""zstd's output cannot be limited, so its input is: this much gives at most 32 MiB."""


class Broken(Exception):
    """Ends every stage at once, so that the half line before the break is not taken for a whole one."""


class Decompressor(Protocol):
    """One member, with the interface of `lzma` and `bz2`."""

    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class _Gzip:
    def __init__(self) -> None:
        self._member = zlib.decompressobj(GZIP_WINDOW)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        plain = self._member.decompress(data or self._member.unconsumed_tail, max_length)
        self.eof, self.unused_data = self._member.eof, self._member.unused_data
        self.needs_input = len(plain) < max_length
        return plain


class _Zstd:
    def __init__(self) -> None:
        self._member = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW).decompressobj()
        self._rest = memoryview(b"")
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        rest, plain = memoryview(data) or self._rest, bytearray()
        while rest and len(plain) < max_length and not self._member.eof:
            plain += self._member.decompress(rest[:ZSTD_STEP])
            rest = rest[ZSTD_STEP:]
        self._rest, self.needs_input, self.eof = rest, not rest, self._member.eof
        self.unused_data = self._member.unused_data + rest if self.eof else b""
        return bytes(plain)


@dataclass(frozen=True)
class Compression:
    name: str
    magic: bytes
    member: Callable[[], Decompressor]

    def undone(self, blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
        """At least one block for each that comes, even if it is empty."""
        member = self.member()
        for block in blocks:
            rest, plain = block, bytearray()
            while (rest := rest.lstrip(b"\0") if member.eof else rest) or not (
                member.eof or member.needs_input
            ):
                member = self.member() if member.eof else member
                try:
                    plain += member.decompress(rest, size)
                except (zlib.error, zstandard.ZstdError, lzma.LZMAError, OSError) as error:
                    cause = f"the {self.name} data is damaged, and the rest cannot be read ({error})"
                    yield bytes(plain)
                    raise Broken(cause) from None
                rest = member.unused_data if member.eof else b""
                if len(plain) >= size:
                    yield bytes(plain)
                    plain.clear()
            yield bytes(plain)
        if not member.eof:
            raise Broken(f"the {self.name} data is cut short")


COMPRESSIONS = (
    Compression("gzip", rb"\x1f\x8b", _Gzip),
    Compression("zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _Zstd),  # or a skippable frame
    Compression("xz", rb"\xfd7zXZ\x00", lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)),
    Compression("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2Decompressor),
)


def compression_of(start: bytes) -> Compression | None:
    return next((one for one in COMPRESSIONS if re.match(one.magic, start)), None)
