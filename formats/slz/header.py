"""The header (section 3): which prefilter and which LZMA parameters all blocks share."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from formats.errors import Damaged, Unsupported

MAGIC = b"\xfe\xdc\xba\x98"
VERSION = 1
PREFILTERS = ("none", "delta", "x86", "arm", "armthumb", "arm64", "sparc", "powerpc", "ia64", "riscv")
"""The prefilters, in the order of their numbers in the header."""

MAX_LC, MAX_LP, MAX_PB = 8, 4, 4
MAX_DISTANCE = 256
MIN_DICTIONARY = 1 << 16
MAX_DICTIONARY_CODE = 15
HEAD_SIZE = 10
"""Enough bytes for any header, and to tell a later format."""


@dataclass(frozen=True)
class Header:
    prefilter: str
    lc: int
    lp: int
    pb: int
    dictionary: int
    distance: int = 1
    """Only the delta prefilter has one."""

    @classmethod
    def from_codes(cls, prefilter: str, properties: int, dictionary: int, distance: int = 0) -> Self:
        pb, rest = divmod(properties, (MAX_LP + 1) * (MAX_LC + 1))
        lp, lc = divmod(rest, MAX_LC + 1)
        if pb > MAX_PB:
            raise Damaged(f"the LZMA properties byte 0x{properties:02x} is invalid")
        if dictionary > MAX_DICTIONARY_CODE:
            raise Damaged(f"the dictionary size byte 0x{dictionary:02x} is invalid")
        return cls(prefilter, lc, lp, pb, MIN_DICTIONARY << dictionary, distance + 1)

    @property
    def properties(self) -> int:
        return (self.pb * (MAX_LP + 1) + self.lp) * (MAX_LC + 1) + self.lc

    def __bytes__(self) -> bytes:
        distance = [self.distance - 1] if self.prefilter == "delta" else []
        dictionary = (self.dictionary // MIN_DICTIONARY).bit_length() - 1
        return MAGIC + bytes(
            [VERSION, PREFILTERS.index(self.prefilter), *distance, self.properties, dictionary]
        )


def readings(head: bytes) -> list[Header]:
    """What the first bytes of a file can mean, the likelier first.

    Real files and vector A.1 put the delta distance before the LZMA properties, and section 3 puts it
    after them. A few headers are valid both ways.
    """
    if not head.startswith(MAGIC):
        raise Damaged("not a .slz file: the magic bytes are wrong" if head else "the file is empty")
    if len(head) < HEAD_SIZE:
        raise Damaged("the file is cut short inside its header")
    version, number, first, second, third = head[4:9]
    if version != VERSION:
        raise Unsupported(f".slz version {version} is not supported, only version {VERSION}")
    if number >= len(PREFILTERS):
        raise Unsupported(f"prefilter 0x{number:02x} is unknown")
    if PREFILTERS[number] != "delta":
        return [Header.from_codes(PREFILTERS[number], first, second)]
    found = []
    for codes in (second, third, first), (first, second, third):
        with suppress(Damaged):
            found.append(Header.from_codes("delta", *codes))
    if not found:
        raise Damaged("the LZMA properties or the dictionary size are invalid")
    return list(dict.fromkeys(found))


def refuse_later_format(head: bytes) -> None:
    """For a file that does not parse. Later formats kept the magic bytes and the version number.

    They have exponents for the block size and the dictionary size, two bytes apart, at one of two places.
    """

    def has_exponents(at: int) -> bool:
        return 16 <= head[at] <= 62 and 16 <= head[at + 2] <= 31

    if len(head) < HEAD_SIZE or not head.startswith(MAGIC + bytes([VERSION])):
        return
    if has_exponents(6) or (head[5] <= 3 and has_exponents(7)):
        raise Unsupported(
            "this looks like a newer format (Streaming-LZMA 0.4 or later, also called TOA); "
            "only Streaming-LZMA 0.3 is supported"
        )
