"""Values as people type them. A time stands for its whole span, and a prefix for its network."""

import ipaddress
import re
from datetime import UTC, datetime, timedelta

from formats.errors import InvalidInput
from formats.ntcf.decoding.chunk import EARLIEST, LATEST
from formats.ntcf.filtering.conditions import Span
from formats.ntcf.schema import DAY, HOUR, IPV4_PREFIX, MINUTE, SECOND, Type

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"""(?P<year>\d{4}) (?:-(?P<month>\d\d) (?:-(?P<day>\d\d)
        (?:[T\ ](?P<hour>\d\d) (?::(?P<minute>\d\d) (?::(?P<second>\d\d) (?:\.(?P<fraction>\d{1,9}))? )?)?)?
        (?:Z | (?P<sign>[+-]) (?P<hours>[01]\d|2[0-3]) (?::?(?P<minutes>[0-5]\d))? )? )?)?""",
    re.VERBOSE | re.ASCII | re.IGNORECASE,
)
_RELATIVE = re.compile(r"(now|today|yesterday)(?:([-+][0-9]{1,12})([smhdw]))?", re.IGNORECASE | re.ASCII)
_UNITS = {"s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_BOOLS = {"false": 0, "true": 1, "0": 0, "1": 1}
_ESCAPE = re.compile(rb"\\x([01][0-9a-f]|7f|[89a-f][0-9a-f])")


def spans_of(type: Type, text: str) -> list[Span]:
    r"""Return the spans of values that `text` stands for.

    Text that holds `\xNN` stands both for itself and for that byte, since that is how an unprintable byte is
    shown.
    """
    match type:
        case Type.TIMESTAMP:
            return [_time(text)]
        case Type.IP:
            return [_network(text)]
        case Type.ENUM | Type.STRING:
            typed = to_bytes(text)
            readings = dict.fromkeys(
                [_ESCAPE.sub(lambda match: bytes.fromhex(match[1].decode()), typed), typed]
            )
            return [(reading, reading) for reading in readings]
        case Type.BOOL:
            if (number := _BOOLS.get(text.lower())) is None:
                raise InvalidInput(f"{text!r} is neither true nor false")
        case Type.UINT | Type.PORT:
            if not re.fullmatch("[0-9]{1,20}", text) or (number := int(text)) >= 1 << 64:
                raise InvalidInput(f"{text!r} is not a whole number from 0 to 2^64-1, in plain digits")
    return [(number, number)]


def relative(text: str, now: int) -> Span | None:
    """The span of a time such as `now-15m` or `yesterday`, if `text` is one. Days are those of UTC."""
    if not (match := _RELATIVE.fullmatch(text)) or (
        match[3] and match[3] not in _UNITS
    ):  # M is often a month
        return None
    today = now - now % DAY
    start, length = {"now": (now, 1), "today": (today, DAY), "yesterday": (today - DAY, DAY)}[
        match[1].lower()
    ]
    return _covered(text, start + (int(match[2]) * _UNITS[match[3]] if match[2] else 0), length)


def to_bytes(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise InvalidInput(f"{text!r} is not valid Unicode") from None


def is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def _network(text: str) -> Span:
    try:
        if "%" in text:  # a zone, which `ipaddress` would accept and drop
            raise ValueError
        network = ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise InvalidInput(f"{text!r} is not an IP address, or a prefix such as 10.0.0.0/8") from None
    prefix = IPV4_PREFIX if network.version == 4 else b""
    return prefix + network.network_address.packed, prefix + network.broadcast_address.packed


def _time(text: str) -> Span:
    match = _TIME.fullmatch(text)
    try:
        if not match or (match["sign"] and not match["hour"] and not match["minutes"]):
            raise ValueError
        start, length = _local_span(match)
    except (ValueError, OverflowError):
        raise InvalidInput(
            f"{text!r} is not a time such as 2024-06-01, 2024-06-01T12:30:00+02:00, today or now-15m"
        ) from None
    if match["sign"]:
        offset = (60 * int(match["hours"]) + int(match["minutes"] or 0)) * MINUTE
        start += -offset if match["sign"] == "+" else offset
    return _covered(text, start, length)


def _covered(text: str, start: int, length: int) -> Span:
    first, last = max(start, EARLIEST), min(start + length - 1, LATEST)
    if first > last:
        raise InvalidInput(f"{text!r} lies outside the years 1677 to 2262, which timestamps cover")
    return first, last


def _local_span(match: re.Match[str]) -> tuple[int, int]:
    """The start and the length in nanoseconds, leaving the offset aside."""
    year, month, day = int(match["year"]), int(match["month"] or 1), int(match["day"] or 1)
    hour, minute, second = (int(match[unit] or 0) for unit in ("hour", "minute", "second"))
    moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    start = (moment - _EPOCH) // timedelta(seconds=1) * SECOND
    if fraction := match["fraction"]:
        step = 10 ** (9 - len(fraction))
        return start + int(fraction) * step, step
    for unit, length in (("second", SECOND), ("minute", MINUTE), ("hour", HOUR), ("day", DAY)):
        if match[unit]:
            return start, length
    years, months = divmod(month, 12) if match["month"] else (1, 0)
    return start, (datetime(year + years, months + 1, 1, tzinfo=UTC) - moment).days * DAY
