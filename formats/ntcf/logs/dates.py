"""Joins a column of dates and a column of times of day into a timestamp. The two stay as they are."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import pyarrow.compute as pc

from formats.ntcf.logs import time_columns, values
from formats.ntcf.logs.fields import Fields, Hint, Parser
from formats.ntcf.logs.lines import Block, Lines
from formats.ntcf.logs.report import Deferred, LogError
from formats.ntcf.logs.text import matches
from formats.ntcf.schema import Type

TRIAL_VALUES = 100
DATE = r"(?i)\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]\d{2,4}|[a-z]{3,9} +\d\d?,? \d{4}"
TIME_OF_DAY = r"(?i)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:[a-z]{1,5})? ?(?:[+-]\d\d:?(?:\d\d)?)?"

# These are looked for in a name's words. What is left of the two names tells which belong together.
_DATE_WORD = re.compile(r"date|day|datum|fecha|data")
_TIME_WORD = re.compile(r"time_of_day|time|hour|clock|uhrzeit|zeit|heure|hora|ora|tijd|tod")

Pair = tuple[str, str, str]
"""The names of the timestamp, the date and the time."""


class DateJoiner(Parser):
    """Its state is the pairs, which the first rows settle."""

    state: tuple[Pair, ...] | None

    def __init__(self, inner: Parser, sample: Lines) -> None:
        super().__init__(inner.log, inner.report)
        self.kind, self.parts = inner.kind, (inner,)
        with suppress(LogError):  # it comes again in its turn
            self.state = next((_pairs_in(one) for one in inner.fork(Deferred()).parse(sample) if one), None)

    def read(self, block: Block) -> Iterator[Fields]:
        return map(self._joined, self.parts[0].read(block))

    def finish(self) -> Iterator[Fields]:
        return map(self._joined, self.parts[0].finish())

    def _joined(self, fields: Fields) -> Fields:
        if self.state is None and fields:
            self.state = _pairs_in(fields)
        columns, hints = {}, dict(fields.hints)
        for name, date, time in self.state or ():
            if fields and name not in fields.columns:
                self.report.note(f"{self.log}: {date} and {time} were joined as {name}")
                parts = (values.meant(fields.text(part)) for part in (date, time))
                columns[name] = pc.binary_join_element_wise(*parts, b" ")
                hints |= {part: replace(fields.hint(part), part_of=name) for part in (date, time)}
                hints[name] = Hint(Type.TIMESTAMP, dispensable=True)
        if not columns:
            return fields
        others = (name for name in fields.columns if not hints.get(name, Hint()).part_of)
        has_time = any(time_columns.is_main(time_columns.words_of(name)) for name in others)  # it stays first
        return replace(
            fields,
            columns={**fields.columns, **columns} if has_time else {**columns, **fields.columns},
            hints=hints,
        )


def _pairs_in(fields: Fields) -> tuple[Pair, ...]:
    words = {name: time_columns.words_of(name) for name in fields.columns}
    times = [
        name
        for name in words
        if _TIME_WORD.search(words[name])
        and not time_columns.is_duration(words[name])
        and _mostly(fields, name, TIME_OF_DAY)
    ]
    dates = [name for name in words if times and _mostly(fields, name, DATE)]
    pairs, names = [], list(words)
    for time in times:
        stem = _TIME_WORD.sub("", words[time], 1).strip("_")
        alike = [date for date in dates if _DATE_WORD.sub("", words[date], 1).strip("_") == stem]
        before = [
            date
            for date in dates
            if len(times) == 1 and not stem and names.index(date) + 1 == names.index(time)
        ]
        plain = [
            date for date in dates if len(times) == 1 and stem in ("utc", "local") and words[date] == "date"
        ]
        if date := next(iter(alike + before + plain), None):
            name = f"{stem}_timestamp" if stem and len(times) > 1 else "timestamp"
            pairs.append((f"{date}_{time}" if name in words else name, date, time))
    return tuple(pairs)


def _mostly(fields: Fields, name: str, pattern: str) -> bool:
    trial = values.meant(fields.text(name)[:TRIAL_VALUES]).drop_null()
    return 2 * int(matches(trial, pattern).sum()) > len(trial)
