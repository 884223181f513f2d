"""Times, addresses and numbers as text, a whole array at a time, and how wide that text is."""

from functools import cache
from itertools import groupby

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.schema import IP_SIZE, Type
from formats.ntcf.vector import Value

_TIME = np.dtype(
    [("date", "S10"), ("minute", "S7"), ("second", "S4"), ("tenths", "S4"), ("rest", "S4"), ("zone", "S1")]
)
"""2024-06-01, T13:05:, 07.9, 2439, 5862 and Z, each of which is looked up in a table."""

_BOOLS = arrays.from_strings([b"false", b"true"])
_OCTETS = arrays.from_strings([b"%d%s" % (octet, dot) for dot in (b".", b"") for octet in range(256)])
_NOTHING, _COLON, _COLONS = 1 << 16, (1 << 16) + 1, (1 << 16) + 2


def spelled(type: Type, entries: Array) -> Array:
    """Spell entries of any type but text."""
    match type:
        case Type.TIMESTAMP:
            return _times(arrays.to_numpy(entries))
        case Type.IP:
            return _addresses(entries)
        case Type.BOOL:
            return arrays.take(_BOOLS, np.minimum(arrays.to_numpy(entries), 1))
    return _cast_to_text(entries)


def shortened_times(nanoseconds: Numbers, width: int) -> Array:
    """The first `width` characters of each time, such as those of its day."""
    text = arrays.bytes_of(_times(nanoseconds)).reshape(-1, _TIME.itemsize)[:, :width]
    return arrays.from_offsets(np.arange(len(text) + 1) * width, text.flatten())


def spelled_value(type: Type, value: Value) -> str | None:
    """Spell one value from a zone map. The result is None if that value is malformed."""
    if not isinstance(value, bytes):
        entries = arrays.from_numpy(np.array([value], np.int64 if type is Type.TIMESTAMP else np.uint64))
    elif type.is_text:
        return value.decode(errors="backslashreplace")
    elif len(value) == IP_SIZE:
        entries = arrays.from_numpy(np.frombuffer(value, np.uint8)[None], arrays.ADDRESS)
    else:
        return None
    return str(spelled(type, entries)[0].as_py(), "ascii")


def widths(type: Type, entries: Array) -> Numbers:
    """The lengths of what `spelled` gives, without the text."""
    match type:
        case Type.TIMESTAMP:
            return np.full(len(entries), _TIME.itemsize, np.uint8)
        case Type.IP:
            is_v4, v4, v6 = _families(entries)
            result = np.empty(len(entries), np.uint8)
            digits = _digits(v4)
            result[is_v4] = digits[:, 0] + digits[:, 1] + digits[:, 2] + digits[:, 3] + 3
            if len(v6):
                result[~is_v4] = arrays.lengths_of(_groups())[_ipv6_picks(v6)].sum(axis=1)
            return result
        case Type.BOOL:
            return arrays.lengths_of(_BOOLS)[np.minimum(arrays.to_numpy(entries), 1)]
    if entries.type != pa.uint64():  # a total, which may have a sign or a fraction
        return arrays.lengths_of(_cast_to_text(entries))
    return _digits(arrays.to_numpy(entries))


def _cast_to_text(array: Array) -> Array:
    return arrays.cast(array, pa.large_string()).view(arrays.STRING)


def _digits(numbers: Numbers) -> Numbers:
    digits = np.ones(numbers.shape, np.uint8)
    for power in range(1, len(str(numbers.max(initial=0)))):
        digits += numbers >= 10**power
    return digits


@cache
def _time_tables() -> tuple[Numbers, Numbers, Numbers]:
    pairs = np.array([b"%02d" % number for number in range(100)])
    minutes = np.array([b"T%02d:" % hour for hour in range(24)])[:, None] + pairs[:60] + b":"
    tenths = pairs[:60, None] + np.array([b".%d" % digit for digit in range(10)])
    return minutes.ravel(), tenths.ravel(), (pairs[:, None] + pairs).ravel()


def _split(numbers: Numbers, unit: int) -> tuple[Numbers, Numbers]:
    """`divmod`, which numpy does several times faster in two steps."""
    whole = numbers // unit
    return whole, numbers - whole * unit


def _times(nanoseconds: Numbers) -> Array:
    minute_table, second_table, digit_table = _time_tables()
    tenths, fraction = _split(nanoseconds, 10**8)
    minutes, tenths = _split(tenths, 600)
    days, minutes = _split(minutes, 24 * 60)
    upper, lower = _split(fraction, 10_000)
    text = np.empty(len(nanoseconds), _TIME)
    text["date"] = _dates(days)
    text["minute"] = minute_table.take(minutes)
    text["second"] = second_table.take(tenths)
    text["tenths"] = digit_table.take(upper)
    text["rest"] = digit_table.take(lower)
    text["zone"] = b"Z"
    return arrays.from_offsets(np.arange(len(text) + 1) * _TIME.itemsize, text.view(np.uint8))


def _dates(days: Numbers) -> Numbers:
    if len(days) and days.max() - days.min() + 1 < len(days):
        dates: Numbers = _dates(np.arange(days.min(), days.max() + 1)).take(days - days.min())
        return dates
    return arrays.bytes_of(_cast_to_text(arrays.from_numpy(days.astype(np.int32), pa.date32()))).view("S10")


def _families(entries: Array) -> tuple[Mask, Numbers, Numbers]:
    """Which addresses are IPv4, the four octets of those, and the eight groups of the others."""
    words = arrays.to_numpy(entries).view("<u4").reshape(-1, IP_SIZE // 4)
    is_v4 = (words[:, 0] | words[:, 1] == 0) & (words[:, 2] == 0xFFFF0000)
    return is_v4, words[:, 3][is_v4].view(np.uint8).reshape(-1, 4), words[~is_v4].view(">u2")


def _addresses(entries: Array) -> Array:
    is_v4, v4, v6 = _families(entries)
    dotted = arrays.woven(_OCTETS, v4 + np.array([0, 0, 0, 256], np.uint16))
    if not len(v6):
        return dotted
    both = pa.concat_arrays([dotted, arrays.woven(_groups(), _ipv6_picks(v6))])
    return arrays.take(both, np.where(is_v4, np.cumsum(is_v4), len(v4) + np.cumsum(~is_v4)) - 1)


@cache
def _groups() -> Array:
    return arrays.from_strings([b"%x" % group for group in range(1 << 16)] + [b"", b":", b"::"])


@cache
def _ipv6_layouts() -> Numbers:
    """For each pattern of zero groups, the 15 words of the address, with -1 where a group is written out.

    RFC 5952: the first of the longest runs of two or more zero groups becomes `::`.
    """
    layouts = np.tile(np.array([-1, _COLON] * 7 + [-1], np.int32), (256, 1))
    for pattern, layout in enumerate(layouts):
        zeros = groupby(range(8), lambda group: pattern >> group & 1)  # noqa: B023
        run = max((list(groups) for is_zero, groups in zeros if is_zero), key=len, default=[])
        if len(run) > 1:
            layout[max(2 * run[0] - 1, 0) : 2 * run[-1] + 2] = _NOTHING
            layout[2 * run[0]] = _COLONS
    return layouts


def _ipv6_picks(groups: Numbers) -> Numbers:
    picks: Numbers = _ipv6_layouts()[np.packbits(groups == 0, axis=1, bitorder="little")[:, 0]]
    np.copyto(picks[:, ::2], groups, where=picks[:, ::2] < 0)
    return picks
