"""Moves arrays between numpy and Arrow by their buffers, and calls Arrow's kernels by name.

pyarrow's own constructors and `to_numpy` import pandas where it is installed, and `pyarrow.compute` builds
hundreds of wrappers as it is imported. Either takes as long as a question does.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import _compute

from formats.ntcf.schema import IP_SIZE

Numbers = NDArray[Any]
Mask = NDArray[np.bool_]
Array = Any
"""A `pyarrow.Array` with no nulls. pyarrow ships no types."""

kernels: Any = _compute
"""The private module behind `pyarrow.compute`. It is why pyarrow has an upper bound."""

ADDRESS = pa.binary(IP_SIZE)
STRING = pa.large_binary()

_DTYPES = {
    pa.uint64(): "<u8",
    pa.int64(): "<i8",
    pa.int32(): "<i4",
    pa.float64(): "<f8",
    ADDRESS: f"S{IP_SIZE}",
}


def from_numpy(numbers: Numbers, type: pa.DataType | None = None) -> Array:
    """Make an Arrow array with one value for each row of `numbers`."""
    buffer = pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(type or pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, buffer])


def to_numpy(array: Array) -> Numbers:
    """Convert to numpy. Addresses become fixed-width strings, which numpy orders byte by byte."""
    return np.frombuffer(array.buffers()[1] or b"", _DTYPES[array.type], array.offset + len(array))[
        array.offset :
    ]


def from_mask(mask: Mask) -> Array:
    return pa.Array.from_buffers(
        pa.bool_(), len(mask), [None, pa.py_buffer(np.packbits(mask, bitorder="little"))]
    )


def to_mask(array: Array) -> Mask:
    bits = np.unpackbits(np.frombuffer(array.buffers()[1] or b"", np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)


def from_lengths(lengths: Numbers, data: bytes | Numbers) -> Array:
    """Strings that lie end to end in `data`."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    return from_offsets(offsets, data)


def from_offsets(offsets: Numbers, data: bytes | Numbers | pa.Buffer) -> Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(offsets)), pa.py_buffer(data)]
    return pa.Array.from_buffers(STRING, len(offsets) - 1, buffers)


def from_strings(strings: Sequence[bytes]) -> Array:
    return from_lengths(np.fromiter(map(len, strings), np.int64, len(strings)), b"".join(strings))


def scalar(string: bytes) -> pa.Scalar:
    return from_strings([string])[0]


_affix = lru_cache(256)(scalar)


def offsets_of(strings: Array) -> Numbers:
    return np.frombuffer(strings.buffers()[1], np.int64, len(strings) + 1, 8 * strings.offset)


def lengths_of(strings: Array) -> Numbers:
    offsets = offsets_of(strings)
    return offsets[1:] - offsets[:-1]


def bytes_of(strings: Array) -> Numbers:
    """All the strings, end to end."""
    offsets = offsets_of(strings)
    return np.frombuffer(strings.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]


def size_of(array: Array) -> int:
    """Return an array's size without `nbytes`, whose first use takes 8 ms to start an allocator."""
    if array.type == STRING:
        return len(bytes_of(array)) + 8 * len(array)
    return int(array.type.byte_width) * len(array)


def compute(kernel: str, *arguments: Array, options: object = None) -> Array:
    return kernels.call_function(kernel, arguments, options)


def cast(array: Array, type: pa.DataType) -> Array:
    return compute("cast", array, options=kernels.CastOptions(type))


def compare(kernel: str, left: Array, right: Array | pa.Scalar) -> Mask:
    return to_mask(compute(kernel, left, right))


def look_up(kernel: str, array: Array, among: Array) -> Array:
    return compute(kernel, array, options=kernels.SetLookupOptions(among))


def containing(strings: Array, text: bytes) -> Mask:
    return to_mask(compute("match_substring", strings, options=kernels.MatchSubstringOptions(text)))


def matching(strings: Array, pattern: str) -> Mask:
    return to_mask(compute("match_substring_regex", strings, options=kernels.MatchSubstringOptions(pattern)))


def replaced(strings: Array, old: bytes, new: bytes) -> Array:
    return compute("replace_substring", strings, options=kernels.ReplaceSubstringOptions(old, new))


def take(array: Array, positions: Numbers) -> Array:
    return compute("take", array, from_numpy(positions))


def ascending(array: Array) -> Numbers:
    """The positions of the values in order. Equal ones keep theirs."""
    if pa.types.is_integer(array.type):  # numpy is much the quicker on sorted runs, such as times
        return np.argsort(to_numpy(array), kind="stable")
    return to_numpy(compute("array_sort_indices", array)).view(np.int64)


def woven(words: Array, picks: Numbers) -> Array:
    """One string for each row of `picks`: the words that the row names, joined."""
    parts = take(words, picks.ravel())
    return from_offsets(offsets_of(parts)[:: picks.shape[1]], parts.buffers()[2] or b"")


def surrounded(strings: Array, before: bytes, after: bytes) -> Array:
    if not before and not after:
        return strings
    return compute("binary_join_element_wise", _affix(before), strings, _affix(after), _affix(b""))
