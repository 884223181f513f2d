"""A total for each step of time from the first row to the last, with the steps that have no row."""

from typing import NamedTuple

import numpy as np

from formats.errors import InvalidInput, LimitExceeded
from formats.ntcf import arrays, spelling
from formats.ntcf.decoding.chunk import EARLIEST
from formats.ntcf.filtering.conditions import IsNull
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.totals import PAGE_ROWS, Key, Measure, Pages, Totals, totals_of
from formats.ntcf.schema import DAY, HOUR, MINUTE, Type
from formats.ntcf.vector import Block, Vector

MAX_STEPS = 10_000_000
"""About 19 years of minutes. One wrong time in a log can make a timeline far longer."""


class Period(NamedTuple):
    step: int
    width: int
    """So many characters of a time name the period that it is in."""


PERIODS = {
    "day": Period(DAY, len("2024-06-01")),
    "hour": Period(HOUR, len("2024-06-01T13")),
    "minute": Period(MINUTE, len("2024-06-01T13:05")),
}


def time_column(selection: Selection) -> int:
    if (column := selection.store.shown.time_column) is None:
        raise InvalidInput("a timeline needs a column of type timestamp, and there is none")
    return column


def totals_by_step(selection: Selection, measure: Measure, step: int) -> Totals:
    """For the steps that have rows."""
    column = time_column(selection)
    timed = selection.narrowed(IsNull(column, negated=True))
    return timed.answer(
        (measure, step), lambda: totals_of(timed, measure, Key(column, step)), timed.store.cache
    )


def extreme_times(selection: Selection) -> tuple[int, ...]:
    """The first and the last time of the selected rows, if any has one."""
    if (column := selection.store.shown.time_column) is None:
        return ()
    ends = (totals_of(selection, Measure(function, column), Key()) for function in ("min", "max"))
    return tuple(int(arrays.to_numpy(end.values)[0]) for end in ends if end.present is None)


def untimed_notes(selection: Selection) -> list[str]:
    count = selection.narrowed(IsNull(time_column(selection))).count()
    return [f"the timeline leaves out {count:,} {'row' if count == 1 else 'rows'} with no time"] * bool(count)


class Timeline(Pages):
    """In a step with no row, a count or a sum is 0, and any other total is null."""

    def __init__(self, selection: Selection, measure: Measure, period: Period, *, as_names: bool) -> None:
        """With `as_names`, a step is text such as 2024-06-01T13. Otherwise it is the time when it starts."""
        self._totals = totals = totals_by_step(selection, measure, period.step)
        self._steps = arrays.to_numpy(totals.keys.entries)
        self._period, self._as_names = period, as_names
        self._starts_at_zero = measure.function in ("count", "sum", "distinct")
        self._range = range(int(self._steps[0]), int(self._steps[-1]) + 1) if len(self._steps) else range(0)
        if len(self._range) > MAX_STEPS:
            ends = self._times(self._steps[[0, -1]], as_names=True).entries.to_pylist()
            raise LimitExceeded(
                f"from {b' to '.join(ends).decode()} are {len(self._range):,} steps, over the limit of"
                f" {MAX_STEPS:,}; filter by time first"
            )
        self.count = -(-len(self._range) // PAGE_ROWS)
        self.type, self.arrow_type = totals.type, totals.arrow_type

    def block(self, number: int) -> Block:
        page = self._range[number * PAGE_ROWS : (number + 1) * PAGE_ROWS]
        steps = np.arange(page.start, page.stop)
        places = np.searchsorted(self._steps, steps)
        found = self._totals.at(np.arange(places[0], places[-1] + 1))
        empty = Vector.null(self.type) if self.arrow_type is None else _zero_like(found)
        empty = Vector(self.type, empty.entries, None, np.array([self._starts_at_zero]))
        rows = np.where(self._steps[places] == steps, places - places[0], len(found))
        return [Vector.joined([found, empty]).take(rows), self._times(steps, as_names=self._as_names)]

    def _times(self, steps: arrays.Numbers, *, as_names: bool) -> Vector:
        step = self._period.step
        starts = np.where(steps > EARLIEST // step, steps * step, EARLIEST)
        if as_names:
            return Vector(Type.STRING, spelling.shortened_times(starts, self._period.width))
        return Vector(Type.TIMESTAMP, arrays.from_numpy(starts))


def _zero_like(totals: Vector) -> Vector:
    return Vector(totals.type, arrays.cast(arrays.from_strings([b"0"]), totals.entries.type))
