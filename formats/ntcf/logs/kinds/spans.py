"""Cuts values out of many lines at once, by their positions in the bytes."""

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Numbers
from formats.ntcf.logs.text import Mask, Text

_LAST_BYTES = np.array([(1 << 64) - (1 << 64 - 8 * count) for count in range(9)], np.uint64)
_LEAST = np.array([0, 0, *(10**zeros for zeros in range(1, 16))], np.uint64)
"""For each length, the least number that has so many digits."""


def places_of(data: Numbers, character: str) -> Numbers:
    return np.flatnonzero(data == ord(character))


def cut(data: Numbers, starts: Numbers, ends: Numbers, given: Mask | None = None) -> Text:
    """The bytes from each start to its end, or null for a row that is not `given`.

    There is a span for each row, or for each that is given. They must ascend.
    """
    if given is None or given.all():
        picks = arrays.from_numpy(np.arange(0, 2 * len(starts), 2, dtype=np.int32))
    else:
        starts, ends = (starts[given], ends[given]) if len(starts) == len(given) else (starts, ends)
        picks = pa.array(2 * np.cumsum(given, dtype=np.int32) - 2, mask=~given)
    offsets = np.zeros(max(1, 2 * len(starts)), np.int32)
    offsets[0 : 2 * len(starts) : 2], offsets[1::2] = starts, ends
    # Every other piece is what lies between two spans.
    pieces = pa.Array.from_buffers(
        pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    return pieces.take(picks)


def windows(data: Numbers, starts: Numbers, size: int) -> Numbers:
    """A row of `size` bytes from each start, with zeros for any that lie past the end of the data."""
    if len(data) < size:
        data = np.append(data, np.zeros(size, np.uint8))
    last, every = len(data) - size, np.ndarray((len(data) - size + 1,), f"V{size}", data, strides=(1,))
    if starts.max(initial=0) <= last:
        return every[starts].view(np.uint8).reshape(len(starts), size)
    found, late = windows(data, np.minimum(starts, last), size), np.flatnonzero(starts > last)
    found[late] = windows(np.append(data[last:], np.zeros(size, np.uint8)), starts[late] - last, size)
    return found


def numbers(data: Numbers, starts: Numbers, ends: Numbers) -> Numbers | None:
    """The spans as uint64, if each is up to 16 plain digits with no leading zero, well inside the data."""
    lengths = ends - starts
    longest = lengths.max(initial=0)
    if not 0 < longest <= 16 or lengths.min() < 1 or ends[0] < (16 if longest > 8 else 8):
        return None
    found = _eight_digits(data, ends, np.minimum(lengths, 8))
    if found is not None and longest > 8:
        higher = _eight_digits(data, ends - 8, np.maximum(lengths - 8, 0))
        found = None if higher is None else higher * 10**8 + found
    return found if found is not None and (found >= _LEAST.take(lengths)).all() else None


def _eight_digits(data: Numbers, ends: Numbers, lengths: Numbers) -> Numbers | None:
    """The digits before each end are taken as one word, and joined in twos, in fours and in eights."""
    words: Numbers = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))[ends - 8]
    words ^= 0x3030303030303030
    words &= _LAST_BYTES.take(lengths)
    if np.bitwise_or.reduce(words | words + 0x7676767676767676) & 0x8080808080808080:  # a byte is over 9
        return None
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        words *= (10 ** (bits // 8) << bits) + 1
        words >>= bits
        words &= mask
    return words
