"""Varints, bit-packed numbers and length-prefixed strings, each written from one array."""

import numpy as np
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.decoding.packing import packed_size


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
    for bits in _thresholds(numbers):
        sizes += (numbers >= 1 << bits).view(np.uint8)
    return sizes


def varints_size(numbers: Numbers) -> int:
    return len(numbers) + sum(int(np.count_nonzero(numbers >= 1 << bits)) for bits in _thresholds(numbers))


def varints(numbers: Numbers) -> bytes:
    return arrays.bytes_of(varint_array(numbers)).tobytes()


def varint_array(numbers: Numbers) -> Array:
    """Each number's uvarint, as a string."""
    numbers = numbers.astype(np.min_scalar_type(int(numbers.max(initial=0))))
    sizes = varint_sizes(numbers)
    offsets = np.zeros(len(numbers) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    longest = int(sizes.max(initial=0))
    octets = np.empty(offsets[-1] + longest, np.uint8)
    # From the last byte to the first: what a short number writes past its end, a later round overwrites.
    for place in reversed(range(longest)):
        goes_on = (sizes > place + 1).view(np.uint8) * np.uint8(0x80)
        octets[place:][offsets[:-1]] = (numbers >> 7 * place).astype(np.uint8) & 0x7F | goes_on
    return arrays.from_offsets(offsets, octets)


def _thresholds(numbers: Numbers) -> range:
    """The widths in bits that some number exceeds, each of which costs its uvarint one more byte."""
    return range(7, int(numbers.max(initial=0)).bit_length(), 7)


def zigzag(differences: Numbers) -> Numbers:
    signs = (differences.view(np.int64) >> 63).view(np.uint64)
    return np.asarray(differences << 1 ^ signs)


def bits(numbers: Numbers, width: int) -> bytes:
    """Pack each number into `width` bits (section 7.1)."""
    groups = np.zeros((-(-len(numbers) // 8), 8), np.uint64)  # eight numbers fill `width` bytes
    groups.ravel()[: len(numbers)] = numbers
    words = np.zeros((width // 8 + 1, len(groups)), "<u8")
    for place in range(8):
        word, shift = divmod(place * width, 64)
        words[word] |= groups[:, place] << shift
        if shift + width > 64:
            words[word + 1] |= groups[:, place] >> 64 - shift
    octets = np.ascontiguousarray(words.T).view(np.uint8)[:, :width]
    return octets.tobytes()[: packed_size(len(numbers), width)]


def prefixed(strings: Array) -> Array:
    """Each string after its length."""
    lengths, data = arrays.lengths_of(strings), arrays.bytes_of(strings)
    if lengths.max(initial=0) >= 0x80:
        return side_by_side(varint_array(lengths), strings)
    offsets = arrays.offsets_of(strings) - arrays.offsets_of(strings)[0] + np.arange(len(strings) + 1)
    if len(strings) and lengths.min() == lengths.max():  # as addresses are
        rows = np.empty((len(strings), lengths[0] + 1), np.uint8)
        rows[:, 0], rows[:, 1:] = lengths[0], data.reshape(len(strings), lengths[0])
        return arrays.from_offsets(offsets, rows.ravel())
    octets, is_text = np.empty(offsets[-1], np.uint8), np.ones(offsets[-1], np.bool_)
    octets[offsets[:-1]], is_text[offsets[:-1]] = lengths, False
    octets[is_text] = data
    return arrays.from_offsets(offsets, octets)


def side_by_side(*columns: Array) -> Array:
    return pc.binary_join_element_wise(*columns, arrays.scalar(b""))
