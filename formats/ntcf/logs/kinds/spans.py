"""Cuts values out of many lines at once, by their positions in the bytes."""

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Mask, Numbers
from formats.ntcf.logs.text import Text


def places_of(data: Numbers, character: str) -> Numbers:
    return np.flatnonzero(data == ord(character))


def cut(data: Numbers, starts: Numbers, ends: Numbers, given: Mask | None = None) -> Text:
    """The bytes from each start to its end, or null for a row that is not `given`. The spans must ascend."""
    if given is None or given.all():
        picks = arrays.from_numpy(np.arange(0, 2 * len(starts), 2, dtype=np.int32))
    else:
        starts, ends = starts[given], ends[given]
        picks = pa.array(2 * np.cumsum(given, dtype=np.int32) - 2, mask=~given)
    offsets = np.zeros(max(1, 2 * len(starts)), np.int32)
    offsets[0 : 2 * len(starts) : 2], offsets[1::2] = starts, ends
    # Every other piece is what lies between two spans.
    pieces = pa.Array.from_buffers(
        pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    return pieces.take(picks)


def windows(data: Numbers, starts: Numbers, size: int) -> Numbers:
    """A row of `size` items from each start, with zeros for any that lie past the end of the data."""
    if len(data) < size:
        data = np.append(data, np.zeros(size, data.dtype))
    last = len(data) - size
    every = np.ndarray((last + 1,), f"V{size * data.itemsize}", data, strides=(data.itemsize,))
    if starts.max(initial=0) <= last:
        return every[starts].view(data.dtype).reshape(len(starts), size)
    found, late = windows(data, np.minimum(starts, last), size), np.flatnonzero(starts > last)
    found[late] = windows(np.append(data[last:], np.zeros(size, data.dtype)), starts[late] - last, size)
    return found
