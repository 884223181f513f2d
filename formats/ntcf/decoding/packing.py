"""Varints, bit-packed numbers and length-prefixed strings, each read as one array.

With `picks`, only the values at those positions are worked out.
"""

from array import array
from functools import cache

import numpy as np

from formats.errors import Damaged
from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.limits import MAX_VALUE_SIZE, check_limit

_UPPER_GROUPS = ((1, b"\0\x7f"), (2, b"\0\0\xff\x3f"), (4, b"\0\0\0\0\xff\xff\xff\x0f"))
MISCOUNTED = "the number of values is not the number declared"


def _padded(data: memoryview) -> Numbers:
    """A copy in which a word can be loaded from any byte, and from the end."""
    return np.frombuffer(b"".join([data, bytes(16)]), np.uint8)


def _words(padded: Numbers, count: int, offset: int = 0, stride: int = 1, size: int = 8) -> Numbers:
    return np.ndarray(count, f"<u{size}", padded, offset, (stride,))


def count_varints(data: memoryview) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) < 0x80))


def varint_starts(data: memoryview, count: int) -> Numbers:
    follows_one = np.empty(len(data) + 1, np.bool_)
    follows_one[0] = True
    np.less(np.frombuffer(data, np.uint8), 0x80, out=follows_one[1:])
    starts = follows_one.nonzero()[0]
    if len(starts) != count + 1 or not follows_one[-1]:
        raise Damaged(MISCOUNTED)
    return starts[:-1]


def read_varints(data: memoryview, count: int, picks: Numbers | None = None) -> Numbers:
    """The `count` uvarints that fill `data`."""
    starts = varint_starts(data, count)
    if picks is not None:
        starts = starts[picks]

    # Load a word that is wide enough for most. `take` is the quicker, but first copies one for each byte.
    size = 4 if len(data) <= 4.25 * count else 8
    padded = _padded(data)
    loads = _words(padded, len(data), size=size)
    words: Numbers = loads.take(starts) if picks is None and size * len(data) <= 1 << 17 else loads[starts]

    # Clear all after the last byte, then close the gaps between 7-bit groups: in pairs, fours and eights.
    stops = ~words
    stops &= _repeated(b"\x80", size)
    moved = stops - 1
    moved ^= stops
    words &= moved
    words &= _repeated(b"\x7f", size)
    for gap, upper in _UPPER_GROUPS[: size // 4 + 1]:
        np.bitwise_and(words, _repeated(upper, size), out=moved)
        words ^= moved
        moved >>= gap
        words |= moved

    values = words.astype(np.uint64, copy=False)
    longer, place = (stops == 0).nonzero()[0], size
    while len(longer):
        octets = padded[starts[longer] + place]
        if place == 9 and octets.max() > 1:
            raise Damaged("a number has more than 64 bits")
        values[longer] |= (octets & 0x7F).astype(np.uint64) << 7 * place
        longer, place = longer[octets >= 0x80], place + 1
    return values


@cache
def _repeated(pattern: bytes, size: int) -> int:
    return int.from_bytes(pattern * (size // len(pattern)), "little")


def packed_size(count: int, width: int) -> int:
    return (count * width + 7) // 8


def check_bits(data: memoryview, count: int, width: int) -> None:
    if width > 64:
        raise Damaged(f"numbers are packed at {width} bits, more than 64")
    if len(data) != packed_size(count, width):
        raise Damaged(MISCOUNTED)


def read_bits(data: memoryview, count: int, width: int, picks: Numbers | None = None) -> Numbers:
    """The `count` numbers of `width` bits that fill `data`, in the narrowest unsigned type (section 7.1)."""
    check_bits(data, count, width)
    mask = (1 << width) - 1
    dtype = np.min_scalar_type(mask)
    if width == 0:
        return np.zeros(count if picks is None else len(picks), dtype)
    if picks is not None or width > 57:
        values = _bits_at(data, np.arange(count) if picks is None else picks, width).astype(dtype)
    elif width <= 8:
        return _bits_as_bytes(_padded(data), count, width)
    else:
        # Every eighth number starts at the same bit of a byte, and fits in the word that starts there.
        values, padded = np.empty(count, dtype), _padded(data)
        for phase in range(min(8, count)):
            offset, shift = divmod(phase * width, 8)
            values[phase::8] = _words(padded, (count - phase + 7) // 8, offset, width) >> shift
    values &= mask
    return values


def _bits_at(data: memoryview, positions: Numbers, width: int) -> Numbers:
    """Load the number at each of `positions`, with whatever bits follow it.

    A load that would pass the end of `data` starts earlier, so no padded copy is needed.
    """
    octets = np.frombuffer(data, np.uint8) if len(data) >= 8 else _padded(data)
    bits = positions.astype(np.int64) * width
    offsets = np.minimum(bits >> 3, len(octets) - 8)
    shifts = (bits - 8 * offsets).view(np.uint64)
    values: Numbers = _words(octets, len(octets) - 7)[offsets] >> shifts
    if width > 57:
        values |= octets.take(offsets + 8, mode="clip").astype(np.uint64) << 1 << (63 - shifts)
    return values


def _bits_as_bytes(padded: Numbers, count: int, width: int) -> Numbers:
    """Widen numbers to one byte each.

    Eight of them fit in a word, where shifts move them apart: first into two fours, then into pairs, then
    singly.
    """
    words = _words(padded, (count + 7) // 8, stride=width) & (1 << 8 * width) - 1
    for numbers in (4, 2, 1):
        lower = _repeated(((1 << numbers * width) - 1).to_bytes(2 * numbers, "little"), 8)
        upper = words & lower << numbers * width
        words ^= upper
        upper <<= numbers * (8 - width)
        words |= upper
    return words.astype("<u8", copy=False).view(np.uint8)[:count]


def common_length(data: bytes | memoryview, count: int) -> int:
    """The length of all the strings that fill `data`, if they have one, as addresses do. Otherwise 0."""
    if not (count and len(data) and 0 < data[0] < 0x80 and len(data) == count * (data[0] + 1)):
        return 0
    return (
        data[0] if np.frombuffer(data, np.uint8)[:: data[0] + 1].tobytes() == bytes(data[:1]) * count else 0
    )


def of_one_length(data: bytes | memoryview, count: int, length: int) -> Numbers:
    """A row of bytes for each string."""
    return (
        np.ndarray(count, f"V{length}", data, 1, (length + 1,)).copy().view(np.uint8).reshape(count, length)
    )


def read_strings(data: memoryview, count: int) -> Array:
    """The `count` strings that fill `data`, each after its uvarint length."""
    if length := common_length(data, count):
        offsets = np.arange(0, (count + 1) * length, length)
        return arrays.from_offsets(offsets, of_one_length(data, count, length).ravel())

    lengths = _walk_lengths(bytes(data), count)
    check_limit(int(lengths.max(initial=0)), MAX_VALUE_SIZE, "bytes in a value")
    is_text = np.frombuffer(b"\0\1" * count, np.bool_).repeat(lengths)
    return arrays.from_lengths(lengths[1::2], np.frombuffer(data, np.uint8)[is_text])


def _walk_lengths(data: bytes, count: int) -> Numbers:
    """Return the sizes of each length prefix and its string, in turn.

    This is a loop, since where each one lies depends on the one before.
    """
    lengths = array("q", [1]) * (2 * count)
    position = 0
    try:
        for slot in range(1, 2 * count, 2):
            length = data[position]
            if length < 0x80:
                position += length + 1
            else:
                cursor = Cursor(data, "a value", position)
                length = cursor.uvarint()
                lengths[slot - 1] = cursor.skip(length) - position
                position = cursor.position
            lengths[slot] = length
    except IndexError:
        raise Damaged(MISCOUNTED) from None
    if position != len(data):
        raise Damaged(MISCOUNTED)
    return np.frombuffer(lengths, np.int64)
