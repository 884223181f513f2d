"""The identifiers and flags inside a segment, and the Bloom filter's hash (sections 6 to 9)."""

import struct
from enum import IntEnum
from typing import TYPE_CHECKING

from xxhash import xxh64_intdigest

from formats.ntcf.schema import Kind

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

CHUNK_HEADER = struct.Struct("<BBBB")  # kind, encodingID, compressionID, flags
CHUNK_HAS_BITMAP = 1
CHECKSUM = struct.Struct("<Q")
LZ4_RAW = 0
LZ4_BLOCK = 1

INDEX_HAS_BLOOM = 1
INDEX_HAS_INVERTED = 2
BLOOM_FALLBACK_STEP = 0x9E3779B97F4A7C15


class Encoding(IntEnum):
    PLAIN = 0
    VARINT = 1
    DELTA = 2
    DELTA_OF_DELTA = 3
    RLE = 4
    BITPACK = 5
    DICT_INT = 6
    RAW = 64
    DICT_BYTES = 65
    RLE_BYTES = 66

    @property
    def kind(self) -> Kind:
        return Kind.BYTES if self >= Encoding.RAW else Kind.INTEGER


class Codec(IntEnum):
    NONE = 0
    ZSTD = 1
    LZ4 = 2


def bloom_digest(value: int | bytes) -> int:
    """A negative timestamp is hashed as the unsigned number that is stored for it."""
    return xxh64_intdigest(value if isinstance(value, bytes) else (value % (1 << 64)).to_bytes(8, "little"))


def bloom_bits(digests: "NDArray[np.uint64]", probes: int, bit_count: int) -> "NDArray[np.uint64]":
    """The bits that stand for each digest: one row for each probe. The sums wrap at 64 bits."""
    import numpy as np

    steps = (digests >> 33) | (digests << 31)
    steps[steps == 0] = BLOOM_FALLBACK_STEP
    return (digests + np.arange(probes, dtype=np.uint64)[:, None] * steps) % np.uint64(bit_count)


def bloom_bits_of(digest: int, probes: int, bit_count: int) -> list[int]:
    """As `bloom_bits`, for one digest, in a tenth of the time."""
    step = (digest >> 33 | digest << 31) % (1 << 64) or BLOOM_FALLBACK_STEP
    return [(digest + probe * step) % (1 << 64) % bit_count for probe in range(probes)]
