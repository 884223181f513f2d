"""Times as logs spell them, brought to nanoseconds since 1970."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.logs.text import Mask, Text, as_mask, groups, lowered, matches, without

SECOND = 10**9
EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
DATE_ORDERS = ("dmy", "mdy", "ymd")
LAST_SECOND = (1 << 63) // SECOND - 1
EARLIEST_GUESS = 300_000_000
"""The earliest time (in 1979) for which a number's unit is guessed.

From here on its size tells seconds from milliseconds, and it cannot be a date such as 202406011200.
"""

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size].encode(): n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]m)?"
_ZONE = r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?: utc)?)?"
_CLOCK = rf"(?:(?:[t:_-]|,? +| @ ){_TIME}{_ZONE})?"
_UNORDERED = r"(?P<first>\d\d?)[-/](?P<middle>\d\d?)[-/](?P<last>\d{4}|\d\d)"
_SPELLINGS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _CLOCK,
    _WEEKDAY + r"(?P<day>\d\d?)[-/ ](?P<name>[a-z]{3,9})\.?[-/ ,]+(?P<year>\d{4})" + _CLOCK,
    _WEEKDAY + r"(?P<name>[a-z]{3,9})\.? +(?P<day>\d\d?),? (?P<year>\d{4})" + _CLOCK,
    _WEEKDAY + rf"(?P<name>[a-z]{{3}}) +(?P<day>\d\d?) {_TIME}{_ZONE} (?P<year>\d{{4}})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})" + _CLOCK,
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)t" + _TIME.replace("):", ")").replace("?::", "?:") + _ZONE,
    _UNORDERED + _CLOCK,
)
_NUMBER = r"(?P<sign>-?)(?P<whole>\d{1,19})(?:[.,](?P<fraction>\d*))?"
_SCIENTIFIC = r"\d(?:\.\d{1,30})?[eE]\+?[01]?\d"


@dataclass(frozen=True)
class Clock:
    """Supplies what the text of a time leaves out, such as its time zone."""

    timezone: str | None = None
    date_order: str | None = None
    epoch_unit: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InvalidInput(f"the date order must be one of {', '.join(DATE_ORDERS)}")
        if self.epoch_unit not in (None, *EPOCH_UNITS):
            raise InvalidInput(f"the epoch unit must be one of {', '.join(EPOCH_UNITS)}")
        try:
            pc.assume_timezone(
                pa.array([0], pa.timestamp("s")), "UTC" if self.timezone is None else self.timezone
            )
        except (pa.ArrowInvalid, UnicodeError):
            raise InvalidInput(
                f"{self.timezone!r} is not a time zone such as Europe/Berlin or +02:00"
            ) from None

    def parse(self, text: Text) -> tuple[Array, bool]:
        """Return the times as int64, with null for any that is in doubt, and whether one had no offset."""
        with suppress(pa.ArrowInvalid):
            _from_iso(text[:8])  # Arrow goes through every value before it fails
            return _from_iso(text), False
        times, local = self._epochs(text), False
        for spelling in _SPELLINGS:
            left = as_mask(times.is_null()) & as_mask(text.is_valid())
            if not left.any():
                break
            rest = lowered(text.filter(left))
            if (fits := matches(rest, spelling)).any():
                left[left] = fits
                found, unzoned = self._dates(groups(rest.filter(fits), spelling))
                times, local = pc.replace_with_mask(times, left, found), local or unzoned
        return times, local

    def doubt(self, value: bytes) -> str:
        """Why `parse` gives null for a value."""
        text = pa.array([value], pa.binary())
        if self.timezone and Clock(None, self.date_order).parse(text)[0].null_count == 0:
            return f"is skipped or repeated as the clocks change in {self.timezone}; give --timezone +HH:MM"
        if not self.date_order and fits_some_order(text)[0]:
            return "is an ambiguous date; give --date-order dmy or mdy"
        if not self.epoch_unit and matches(text, _NUMBER)[0]:
            return "is a number whose size does not tell its unit of time; give --epoch-unit"
        return "is not a date and time from 1678 to 2261"

    def _epochs(self, text: Text) -> Array:
        if (scientific := matches(text, _SCIENTIFIC)).any():
            plain = [f"{Decimal(value.decode()):f}".encode() for value in text.filter(scientific).to_pylist()]
            text = pc.replace_with_mask(text, scientific, pa.array(plain, pa.binary()))
        parts = groups(text, _NUMBER)
        whole, fraction = _numbers(parts["whole"], pa.uint64()), _nanoseconds(parts["fraction"])
        negative = as_mask(pc.equal(parts["sign"], b"-"))
        times, valid = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
        for unit in [EPOCH_UNITS[self.epoch_unit]] if self.epoch_unit else EPOCH_UNITS.values():
            seconds = whole // (SECOND // unit)
            fits = seconds <= LAST_SECOND
            if not self.epoch_unit:
                fits &= (seconds >= EARLIEST_GUESS) & ~negative | (whole == 0) & (fraction == 0)
            times[fits] = whole[fits].astype(np.int64) * unit + fraction[fits] * unit // SECOND
            valid |= fits
        return pa.array(np.where(negative, -times, times), mask=~(valid & as_mask(parts["whole"].is_valid())))

    def _dates(self, parts: dict[str, Text]) -> tuple[Array, bool]:
        year, month, day = self._ordered(parts) if "first" in parts else _named(parts)
        hour, minute, second, zone_hours, zone_minutes = (
            _numbers(parts[name]) for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
        )
        valid = (month >= 1) & (month <= 12) & (hour < 24) & (minute < 60) & (second <= 60)
        valid &= (zone_hours < 24) & (zone_minutes < 60)
        twelve_hours = _given(parts["half"])
        valid &= ~twelve_hours | (hour <= 12)
        hour = np.where(twelve_hours, hour % 12 + 12 * as_mask(pc.equal(parts["half"], b"pm")), hour)

        months = (year - 1970) * 12 + month - 1
        first_day, next_first = ((months + n).astype("M8[M]").astype("M8[D]").view(np.int64) for n in (0, 1))
        valid &= (day >= 1) & (day <= next_first - first_day)
        offset = (zone_hours * 60 + zone_minutes) * np.where(as_mask(pc.equal(parts["sign"], b"-")), -60, 60)
        seconds = (first_day + day - 1) * 86400 + hour * 3600 + minute * 60 + second - offset

        local = valid & ~_given(parts["utc"]) & ~_given(parts["sign"])
        if self.timezone:
            naive = pa.array(seconds[local], pa.timestamp("s"))
            early, late = (
                pc.assume_timezone(naive, self.timezone, ambiguous=side, nonexistent=side)
                .cast(pa.int64())
                .to_numpy()
                for side in ("earliest", "latest")
            )
            seconds[local], valid[local] = early, early == late
        valid &= np.abs(seconds) <= LAST_SECOND
        return pa.array(seconds * SECOND + _nanoseconds(parts["fraction"]), mask=~valid), bool(local.any())

    def _ordered(self, parts: dict[str, Text]) -> tuple[Numbers, Numbers, Numbers]:
        """Year, month and day. With no order given, the month is 0 unless only one reading is possible."""
        first, middle, last = (_numbers(parts[name]) for name in ("first", "middle", "last"))
        short = pc.binary_length(parts["last"]).to_numpy() == 2
        if self.date_order == "ymd":
            return _century(first), middle * short, last
        day_first = first > 12 if self.date_order is None else self.date_order == "dmy"
        month, day = np.where(day_first, middle, first), np.where(day_first, first, middle)
        if self.date_order is None:
            month *= ~short & ((day > 12) | (day == month))
        return np.where(short, _century(last), last), month, day


def fits_some_order(text: Text) -> Mask:
    """The values that are dates such as 01/02/2024, in one order or another."""
    fits = matches(lowered(text), _UNORDERED + _CLOCK)
    dates = text.filter(fits)
    fits[fits] = np.any(
        [as_mask(Clock(None, order).parse(dates)[0].is_valid()) for order in DATE_ORDERS], axis=0
    )
    return fits


def evident_orders(text: Text) -> set[str]:
    """The orders that some value proves, as 13/02/2024 proves dmy."""
    proofs = {
        "dmy": r"(?:1[3-9]|[23]\d)[-/]\d\d?[-/]\d{4}.*",
        "mdy": r"\d\d?[-/](?:1[3-9]|[23]\d)[-/]\d{4}.*",
    }
    return {order for order, proof in proofs.items() if matches(text, proof).any()}


def _from_iso(text: Text) -> Array:
    return text.cast(pa.string()).cast(pa.timestamp("ns", "UTC")).cast(pa.int64())


def _named(parts: dict[str, Text]) -> tuple[Numbers, Numbers, Numbers]:
    if "name" in parts:
        place = pc.index_in(parts["name"], pa.array(list(_MONTHS)))
        month = pa.array(list(_MONTHS.values())).take(place).fill_null(0).to_numpy()
    else:
        month = _numbers(parts["month"])
    return _numbers(parts["year"]), month, _numbers(parts["day"])


def _century(year: Numbers) -> Numbers:
    """Give a year of two digits its century, as POSIX does."""
    return np.asarray(year + np.where(year < 69, 2000, 1900))


def _given(part: Text) -> Mask:
    return as_mask(pc.not_equal(part, b""))


def _numbers(digits: Text, type: pa.DataType | None = None) -> Numbers:
    """Convert digits to numbers, with zero where there are no digits."""
    return np.asarray(without(digits, b"").cast(type or pa.int64()).fill_null(0))


def _nanoseconds(fraction: Text) -> Numbers:
    digits = pc.binary_slice(fraction.fill_null(b""), 0, 9)
    return np.asarray(_numbers(digits) * 10 ** (9 - pc.binary_length(digits).to_numpy().astype(np.int64)))
