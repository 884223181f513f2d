"""The spellings of time that most logs have, read with no regular expression.

Each function gives None unless every value has its spelling. Times are int64, in nanoseconds.
"""

import numpy as np
import pyarrow as pa

from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.logs.text import Text, bytes_of, is_given, offsets_of, spread

_ACCESS = b"13/Jun/2024:14:00:09 +0000"
_ISO = b"2024-06-13T14:00:09+0000"
_MONTHS = np.frombuffer(b"Jan/Feb/Mar/Apr/May/Jun/Jul/Aug/Sep/Oct/Nov/Dec/", "<u4")
_BY_NAME = np.argsort(_MONTHS)
_MONTH_DIGITS = np.array([list(b"%02d" % (month + 1)) for month in _BY_NAME], np.uint8)


def with_offset(text: Text) -> Array | None:
    """ISO 8601, or the time of an access log."""
    return _from_iso(_access_as_iso(text) or text, pa.timestamp("ns", "UTC"))


def without_offset(text: Text) -> Array | None:
    return _from_iso(text, pa.timestamp("ns"))


def whole_and_fraction(text: Text) -> tuple[Numbers, Numbers] | None:
    """Numbers such as 1718287209.25: their whole parts, and their fractions in billionths."""
    data, offsets = bytes_of(text), offsets_of(text)
    if text.null_count or not len(data) or np.diff(offsets).min() < len("1718287209"):
        return None
    points = offsets[:-1][np.diff(offsets) > 10] - offsets[0] + 10
    is_digit = data - np.uint8(ord("0")) <= 9
    if np.count_nonzero(~is_digit) != len(points) or (data.take(points) != ord(".")).any():
        return None
    try:
        billionths = text.view(pa.string()).cast(pa.decimal128(19, 9))
    except pa.ArrowInvalid:
        return None
    whole, fraction = np.divmod(np.frombuffer(billionths.buffers()[1], np.uint64, 2 * len(text))[::2], 10**9)
    return whole, fraction.astype(np.int64)


def _from_iso(text: Text, type: pa.DataType) -> Array | None:
    try:
        text[:8].view(pa.string()).cast(type)  # Arrow goes through every value before it fails
        times = text.view(pa.string()).cast(type)
    except (pa.ArrowInvalid, UnicodeDecodeError):
        return None
    lengths = np.diff(offsets_of(text))
    return (
        None if ((lengths > 10) & (lengths < 16)).any() else times.view(pa.int64())
    )  # an hour alone is no time


def _access_as_iso(text: Text) -> Text | None:
    given = text.drop_null()
    if not len(given) or (np.diff(offsets_of(given)) != len(_ACCESS)).any():
        return None
    old = bytes_of(given).reshape(len(given), len(_ACCESS))
    names = np.ascontiguousarray(old[:, 3:7]).view("<u4").ravel()
    months = np.searchsorted(_MONTHS[_BY_NAME], names) % len(_MONTHS)
    if (_MONTHS[_BY_NAME][months] != names).any() or any(
        (old[:, at] != _ACCESS[at]).any() for at in (2, 11, 20)
    ):
        return None
    new = np.tile(np.frombuffer(_ISO, np.uint8), (len(given), 1))
    new[:, 0:4], new[:, 5:7], new[:, 8:10] = old[:, 7:11], _MONTH_DIGITS[months], old[:, 0:2]
    new[:, 11:19], new[:, 19:24] = old[:, 12:20], old[:, 21:26]
    iso = pa.Array.from_buffers(pa.binary(len(_ISO)), len(given), [None, pa.py_buffer(new)]).cast(pa.binary())
    return spread(iso, np.flatnonzero(is_given(text)), len(text)) if text.null_count else iso
