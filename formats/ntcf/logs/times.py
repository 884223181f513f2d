"""Times as logs spell them, brought to nanoseconds since 1970."""

import re
from dataclasses import dataclass
from decimal import Decimal
from enum import Flag, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.logs import common_times
from formats.ntcf.logs.cells import whole_numbers
from formats.ntcf.logs.text import Text, as_mask, groups, is_given, lowered, matches, without
from formats.ntcf.schema import SECOND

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
_OFFSET = r"(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?: [a-z]{3,5})?"
_ZONE = rf" ?(?:(?P<utc>z|utc|gmt)?(?:{_OFFSET})?|(?P<abbreviation>[a-z]{{2,4}}[tk]))"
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
_LIKE_A_DATE = r".*\d[-/., t].*\d.*"
_ABBREVIATED = r".*\d:\d\d[\d:.,]*(?: ?[AP]M)? [A-Z]{2,4}[TK](?: \d{4})?"
_SCIENTIFIC = r"\d(?:\.\d{1,30})?[eE]\+?[01]?\d"


class Spelling(Flag):
    """What some of a field's times are like."""

    PLAIN = 0
    LOCAL = auto()
    """With no offset."""
    COUNTED = auto()
    """A number since 1970."""
    UNORDERED = auto()
    """With day and month in either order."""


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

    def parse(self, text: Text) -> tuple[Array, Spelling]:
        """Return the times as int64, with null for any that is in doubt."""
        if (times := common_times.with_offset(text)) is not None:
            return times, Spelling.PLAIN
        if not self.timezone and (times := common_times.without_offset(text)) is not None:
            return times, Spelling.LOCAL if times.null_count < len(times) else Spelling.PLAIN
        times = self._epochs(text)
        spelling = Spelling.COUNTED if times.null_count < len(times) else Spelling.PLAIN
        if times.null_count == text.null_count:
            return times, spelling
        left = ~is_given(times) & matches(lowered(text), _LIKE_A_DATE)
        for pattern in _SPELLINGS:
            if not left.any():
                break
            rest = lowered(text.filter(left))
            if (fits := matches(rest, pattern)).any():
                rows = left.copy()
                rows[left] = fits
                found, how = self._dates(groups(rest.filter(fits), pattern))
                times, spelling = pc.replace_with_mask(times, rows, found), spelling | how
                left &= ~is_given(times)
        return times, spelling

    def doubt(self, value: bytes) -> str:
        """Why `parse` gives null for a value."""
        text = pa.array([value], pa.binary())
        if self.timezone and Clock(None, self.date_order).parse(text)[0].null_count == 0:
            return f"is skipped or repeated as the clocks change in {self.timezone}; give --timezone +HH:MM"
        if is_abbreviated(value):
            if self.timezone:
                return f"is not a date and time whose zone is that of {self.timezone} just then"
            return "is not a date and time until --timezone names its zone, such as Europe/Berlin"
        if not self.date_order and fits_some_order(text)[0]:
            return "is an ambiguous date; give --date-order dmy or mdy"
        if not self.epoch_unit and matches(text, _NUMBER)[0]:
            return "is a number whose size does not tell its unit of time; give --epoch-unit"
        return "is not a date and time from 1678 to 2261"

    def _epochs(self, text: Text) -> Array:
        is_number, negative, whole, fraction = _counts(text)
        times, valid = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
        for unit in [EPOCH_UNITS[self.epoch_unit]] if self.epoch_unit else EPOCH_UNITS.values():
            seconds = whole // (SECOND // unit)
            fits = seconds <= LAST_SECOND
            if not self.epoch_unit:
                fits &= (seconds >= EARLIEST_GUESS) & ~negative | (whole == 0) & (fraction == 0)
            times[fits] = whole[fits].astype(np.int64) * unit + fraction[fits] * unit // SECOND
            valid |= fits
        return pa.array(np.where(negative, -times, times), mask=~(valid & is_number))

    def _dates(self, parts: dict[str, Text]) -> tuple[Array, Spelling]:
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
        abbreviated = _given(parts["abbreviation"])
        if self.timezone:
            seconds[local], valid[local] = self._in_zone(seconds[local], parts["abbreviation"].filter(local))
        else:
            valid &= ~abbreviated  # CST is Chicago, China and Cuba
        valid &= np.abs(seconds) <= LAST_SECOND
        spelling = Spelling.LOCAL if (local & ~abbreviated).any() else Spelling.PLAIN
        spelling |= Spelling.UNORDERED if "first" in parts else Spelling.PLAIN
        return pa.array(seconds * SECOND + _nanoseconds(parts["fraction"]), mask=~valid), spelling

    def _in_zone(self, seconds: Numbers, abbreviations: Text) -> tuple[Numbers, Mask]:
        """Local times as UTC, and which are beyond doubt. An abbreviation settles a repeated hour."""
        sides = [
            pc.assume_timezone(
                pa.array(seconds, pa.timestamp("s")), self.timezone, ambiguous=side, nonexistent=side
            )
            for side in ("earliest", "latest")
        ]
        early, late = (side.cast(pa.int64()).to_numpy() for side in sides)
        if not (named := _given(abbreviations)).any():
            return early, early == late
        is_early, is_late = (
            as_mask(pc.equal(lowered(pc.strftime(side, "%Z")), abbreviations))
            & (pc.local_timestamp(side).cast(pa.int64()).to_numpy() == seconds)
            for side in sides
        )
        is_sure = (is_early != is_late) | (is_early & (early == late))
        return np.where(is_late, late, early), np.where(named, is_sure, early == late)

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
    if not fits.any():
        return fits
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


def may_be_times(text: Text) -> bool:
    """A quick look, which rules out most words and addresses."""
    return bool((matches(text, r".*\d.*") & ~matches(text, r"\d{1,3}(?:\.\d{1,3}){3}")).any())


def is_abbreviated(value: bytes) -> bool:
    """Whether this looks like a time whose zone is an abbreviation, such as CEST."""
    return bool(re.fullmatch(_ABBREVIATED.encode(), value[:100])) and b"GMT" not in value


def _counts(text: Text) -> tuple[Mask, Mask, Numbers, Numbers]:
    """Which values are numbers, which are negative, their whole parts, and their fractions in billionths."""
    none, zeros = np.zeros(len(text), np.bool_), np.zeros(len(text), np.int64)
    if (numbers := whole_numbers(text)) is not None:
        return is_given(text), none, np.asarray(numbers.fill_null(0)), zeros
    if (split := common_times.whole_and_fraction(text)) is not None:
        return is_given(text), none, *split
    if (scientific := matches(text, _SCIENTIFIC)).any():
        plain = [f"{Decimal(value.decode()):f}".encode() for value in text.filter(scientific).to_pylist()]
        text = pc.replace_with_mask(text, scientific, pa.array(plain, pa.binary()))
    parts = groups(text, _NUMBER)
    whole, fraction = _numbers(parts["whole"], pa.uint64()), _nanoseconds(parts["fraction"])
    return is_given(parts["whole"]), as_mask(pc.equal(parts["sign"], b"-")), whole, fraction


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
