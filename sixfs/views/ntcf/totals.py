"""The folders of sums and of timelines."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from formats.blocking import may_block
from formats.ntcf.facts import time_range
from formats.ntcf.query.groups import Function
from formats.ntcf.query.numeric import numeric
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.timeline import PERIODS, Timeline, untimed_notes
from formats.ntcf.query.totals import Key, Largest, Measure
from formats.ntcf.rendering.reports import TotalsReport
from sixfs.views.content import Content, Directory
from sixfs.views.ntcf import quoting
from sixfs.views.ntcf.files import ReportFile

SUFFIX = ".tsv"
FEW_STEPS = 100_000
"""A timeline with more lines than this, and than the table has rows, is there only by name."""


@dataclass(frozen=True)
class Measures(Directory):
    """Such as `columns/srcip/sum/`, with a file for each column that can be summed."""

    selection: Selection
    key: int
    function: Function

    def lookup(self, name: str) -> Content | None:
        store = self.selection.store
        column = quoting.column_named(store.named, name, SUFFIX)
        return None if column is None else self._file(Measure(self.function, column).checked(store.schema))

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        schema = self.selection.store.shown
        for column, label in enumerate(schema.labels):
            measure = Measure(self.function, column)
            if measure.suits(schema) and not (measure.is_arithmetic and self._shows_words(column)):
                yield quoting.encoded(label.encode(), SUFFIX), self._file(measure)

    def _shows_words(self, column: int) -> bool:
        return self.selection.store.schema.columns[column].type.is_text and not numeric(
            self.selection, column
        )

    def _file(self, measure: Measure) -> ReportFile:
        work_out = partial(Largest.of, self.selection, measure, Key(self.key))
        return ReportFile(TotalsReport(self.selection, ("largest", measure, self.key), work_out))


@dataclass(frozen=True)
class Timelines(Directory):
    selection: Selection

    def lookup(self, name: str) -> Content | None:
        period = PERIODS.get(name.removesuffix(SUFFIX)) if name.endswith(SUFFIX) else None
        if period is None:
            return None
        work_out = partial(Timeline, self.selection, Measure(), period, as_names=True)
        return ReportFile(TotalsReport(self.selection, ("timeline", period), work_out), untimed_notes)

    def entries(self) -> Iterator[tuple[str, Content]]:
        first, last = time_range(self.selection) or (0, 0)
        for name, period in PERIODS.items():
            is_short = (last - first) // period.step < max(FEW_STEPS, self.selection.store.rows)
            if (is_short or name == "day") and (file := self.lookup(name + SUFFIX)):
                yield name + SUFFIX, file
