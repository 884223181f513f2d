"""The trailer (section 5): the content's size, its BLAKE3, and Reed-Solomon parity for that hash."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import reedsolo

from formats.errors import Damaged

TRAILER = struct.Struct("<Q32s32s")
HASH_SIZE = 32

# The format's symbols run from the lowest degree and reedsolo's from the highest, hence each [::-1].
_code = reedsolo.RSCodec(HASH_SIZE, nsize=2 * HASH_SIZE, fcr=1, prim=0x11D, generator=2)


def parity_of(digest: bytes) -> bytes:
    return bytes(_code.encode(digest[::-1])[HASH_SIZE:][::-1])


@dataclass(frozen=True)
class Trailer:
    size: int
    stored_digest: bytes
    parity: bytes

    @classmethod
    def of(cls, size: int, digest: bytes) -> Self:
        return cls(size, digest, parity_of(digest))

    def __bytes__(self) -> bytes:
        return TRAILER.pack(self.size, self.stored_digest, self.parity)

    @cached_property
    def digest(self) -> bytes:
        """The content's BLAKE3, repaired if need be."""
        if parity_of(self.stored_digest) == self.parity:
            return self.stored_digest
        try:
            return bytes(_code.decode(self.stored_digest[::-1] + self.parity[::-1])[0][::-1])
        except reedsolo.ReedSolomonError:
            raise Damaged("the hash in the trailer is damaged beyond Reed-Solomon repair") from None

    @property
    def repaired(self) -> int:
        """How many bytes of the hash and its parity are wrong on disk."""
        right = self.digest + parity_of(self.digest)
        return sum(a != b for a, b in zip(right, self.stored_digest + self.parity, strict=True))
