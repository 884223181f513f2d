"""Varints, bit-packed numbers and length-prefixed strings, each written from one array."""

import numpy as np
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers


def uvarint(value: int) -> bytes:
    octets = bytearray()
    while value >= 0x80:
        octets.append(value & 0x7F | 0x80)
        value >>= 7
    octets.append(value)
    return bytes(octets)


def string(value: bytes) -> bytes:
    return uvarint(len(value)) + value


def varint_sizes(numbers: Numbers) -> Numbers:
    sizes = np.ones(len(numbers), np.uint8)
    for bits in range(7, int(numbers.max(initial=0)).bit_length(), 7):
        sizes += numbers >= 1 << bits
    return sizes


def varints_size(numbers: Numbers) -> int:
    return int(varint_sizes(numbers).sum())


def varints(numbers: Numbers) -> bytes:
    return arrays.bytes_of(varint_array(numbers)).tobytes()


def varint_array(numbers: Numbers) -> Array:
    """Each number's uvarint, as a string."""
    sizes = varint_sizes(numbers)
    ends = np.cumsum(sizes, dtype=np.int64)
    octets = np.empty(ends[-1] if len(ends) else 0, np.uint8)
    places, rest = ends - sizes, numbers
    while len(rest):
        octets[places] = rest.astype(np.uint8) | 0x80
        longer = np.flatnonzero(rest >= 0x80)
        places, rest = places[longer] + 1, rest[longer] >> 7
    octets[ends - 1] &= 0x7F
    return arrays.from_lengths(sizes, octets)


def zigzag(differences: Numbers) -> Numbers:
    signs = (differences.view(np.int64) >> 63).view(np.uint64)
    return np.asarray(differences << 1 ^ signs)


def bits(numbers: Numbers, width: int) -> bytes:
    """Pack each number into `width` bits (section 7.1)."""
    narrow = numbers.astype(np.min_scalar_type((1 << width) - 1).newbyteorder("<"))
    each = np.unpackbits(narrow.view(np.uint8), bitorder="little").reshape(len(numbers), -1)
    return np.packbits(each[:, :width], bitorder="little").tobytes()


def prefixed(strings: Array) -> Array:
    """Each string after its length."""
    return side_by_side(varint_array(arrays.lengths_of(strings)), strings)


def side_by_side(*columns: Array) -> Array:
    return pc.binary_join_element_wise(*columns, arrays.scalar(b""))
