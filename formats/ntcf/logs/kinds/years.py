"""The year that RFC 3164 leaves out of its times."""

import calendar
import time
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf.arrays import Numbers
from formats.ntcf.logs.text import Text

FIRST_YEAR, LAST_YEAR = 1678, 2261
_MONTHS = pa.array(b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(), pa.binary())

# Days are counted as if every month had 31, which is enough to put them in order.
_YEAR = 12 * 31
_LEAP_DAY = 31 + 28
_DISORDER = 3 * 31
"""A step back of up to so many days is lines out of order. A longer one is the next year."""
_SLACK_SECONDS = 86400
"""A line's time is local, and so may be later than the file's."""


@dataclass(frozen=True)
class Calendar:
    first_year: int | None = None
    modified: float | None = None
    """With no `first_year`, each date is the last such before this time, or else before now."""

    def __post_init__(self) -> None:
        if self.first_year is not None and not FIRST_YEAR <= self.first_year <= LAST_YEAR:
            raise InvalidInput(f"the year must be from {FIRST_YEAR} to {LAST_YEAR}")

    @property
    def remark(self) -> str:
        if self.first_year:
            return f"its dates have no year, and were read as starting in {self.first_year}"
        day = time.strftime("%Y-%m-%d", time.gmtime(self.modified))
        end = "today" if self.modified is None else "the file's time"
        return f"its dates were read as the twelve months up to {end}, {day}; --year names the first year"

    @property
    def objection(self) -> str:
        return (
            "has a date that does not fit the year of the lines before it; name the first line's with --year"
        )

    def years(self, months: Text, days: Text, previous: int | None) -> tuple[Numbers, int]:
        """The year of each date, or 0 if none fits, and what the next call needs as `previous`."""
        dates = (
            31 * pc.index_in(months, _MONTHS).to_numpy().astype(np.int64)
            + days.cast(pa.int64()).to_numpy()
            - 1
        )
        if self.first_year:
            start = self.first_year * _YEAR + int(dates[0]) if previous is None else previous
            steps = (np.diff(dates, prepend=start) + _DISORDER) % _YEAR - _DISORDER
            counted, fits = start + np.cumsum(steps), np.ones(len(dates), np.bool_)
        else:
            end = time.gmtime((time.time() if self.modified is None else self.modified) + _SLACK_SECONDS)
            last = end.tm_year * _YEAR + 31 * (end.tm_mon - 1) + end.tm_mday - 1
            counted = last - (last - dates) % _YEAR
            # Going back by most of a year, the log has run past the file's time, or for over twelve months.
            fits = np.diff(counted, prepend=counted[0] if previous is None else previous) > _DISORDER - _YEAR
        years = counted // _YEAR
        if (leap_days := dates == _LEAP_DAY).any():
            fits[leap_days] &= np.array([calendar.isleap(year) for year in years[leap_days].tolist()])
        return np.where(fits, years, 0), int(counted[-1])
