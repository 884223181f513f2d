"""Varints, bit-packed numbers and length-prefixed strings, each read as one array.

With `picks`, only the values at those positions are worked out.
"""

from array import array

import numpy as np

from formats.errors import Damaged
from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.limits import MAX_VALUE_SIZE, check_limit

_PAYLOAD_MASKS = np.array([int.from_bytes(b"\x7f" * min(size, 8), "little") for size in range(11)], np.uint64)
_MISCOUNTED = "the number of values is not the number declared"


def _padded(data: memoryview) -> Numbers:
    """A copy in which a word can be loaded from any byte, and from the end."""
    return np.concatenate([np.frombuffer(data, np.uint8), np.zeros(16, np.uint8)])


def _words(padded: Numbers, count: int, offset: int = 0, stride: int = 1) -> Numbers:
    return np.ndarray(count, "<u8", padded, offset, (stride,))


def count_varints(data: memoryview) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) < 0x80))


def read_varints(data: memoryview, count: int, picks: Numbers | None = None) -> Numbers:
    """The `count` uvarints that fill `data`."""
    is_last = np.frombuffer(data, np.uint8) < 0x80
    if np.count_nonzero(is_last) != count or not is_last[-1:].all():
        raise Damaged(_MISCOUNTED)
    edges = np.flatnonzero(np.concatenate([[True], is_last]))
    starts, ends = (edges[:-1], edges[1:]) if picks is None else (edges[picks], edges[picks + 1])
    sizes = ends - starts
    longest = sizes.max(initial=0)
    padded = _padded(data)
    if longest > 10 or (longest == 10 and (padded[starts[sizes == 10] + 9] > 1).any()):
        raise Damaged("a number has more than 64 bits")

    # Load eight bytes of each, then close the gaps between the 7-bit groups: in pairs, fours and eights.
    # `take` is the quicker for many, but first copies a word for each byte.
    words = _words(padded, len(data))
    values: Numbers = words.take(starts) if picks is None and len(data) <= 1 << 19 else words[starts]
    values &= _PAYLOAD_MASKS.take(sizes)
    for gap, upper in ((1, 0x7F007F007F007F00), (2, 0x3FFF00003FFF0000), (4, 0x0FFFFFFF00000000)):
        if longest > gap:
            moved = values & upper
            values ^= moved
            moved >>= gap
            values |= moved
    for place in range(8, longest):
        longer = np.flatnonzero(sizes > place)
        values[longer] |= (padded[starts[longer] + place] & 0x7F).astype(np.uint64) << 7 * place
    return values


def packed_size(count: int, width: int) -> int:
    return (count * width + 7) // 8


def read_bits(data: memoryview, count: int, width: int, picks: Numbers | None = None) -> Numbers:
    """The `count` numbers of `width` bits that fill `data`, in the narrowest unsigned type (section 7.1)."""
    if width > 64:
        raise Damaged(f"numbers are packed at {width} bits, more than 64")
    if len(data) != packed_size(count, width):
        raise Damaged(_MISCOUNTED)
    mask = (1 << width) - 1
    dtype = np.min_scalar_type(mask)
    if width == 0:
        return np.zeros(count if picks is None else len(picks), dtype)
    padded = _padded(data)
    if picks is None and width <= 57:
        # Every eighth number starts at the same bit of a byte, and fits in the word that starts there.
        values = np.empty(count, dtype)
        for phase in range(min(8, count)):
            offset, shift = divmod(phase * width, 8)
            values[phase::8] = _words(padded, (count - phase + 7) // 8, offset, width) >> shift
    else:
        bits = (np.arange(count) if picks is None else picks.astype(np.int64)) * width
        offsets, shifts = bits >> 3, (bits & 7).astype(np.uint64)
        values = _words(padded, len(data))[offsets] >> shifts
        if width > 57:
            values |= padded[offsets + 8].astype(np.uint64) << 1 << (63 - shifts)
        values = values.astype(dtype, copy=False)
    values &= mask
    return values


def read_strings(data: memoryview, count: int) -> Array:
    """The `count` strings that fill `data`, each after its uvarint length."""
    octets = np.frombuffer(data, np.uint8)
    if count and len(data) and 0 < data[0] < 0x80 and len(data) == count * (data[0] + 1):
        rows = octets.reshape(count, -1)
        if (rows[:, 0] == data[0]).all():  # all of one length, as addresses are
            strings = rows[:, 1:].view(f"V{data[0]}").copy()
            return arrays.from_offsets(np.arange(count + 1) * data[0], strings.view(np.uint8).ravel())

    lengths = _walk_lengths(bytes(data), count)
    check_limit(int(lengths.max(initial=0)), MAX_VALUE_SIZE, "bytes in a value")
    prefixes = lengths[0::2]
    is_text = np.repeat(np.tile([False, True], len(prefixes)), lengths)
    return arrays.from_lengths(lengths[1::2], octets[is_text])


def _walk_lengths(data: bytes, count: int) -> Numbers:
    """The size of each prefix and of each string, in turn. Each place depends on the one before."""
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
        raise Damaged(_MISCOUNTED) from None
    if position != len(data):
        raise Damaged(_MISCOUNTED)
    return np.frombuffer(lengths, np.int64)
