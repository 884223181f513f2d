"""Runs of segments: the share of a question that one worker gets at a time."""

import pickle
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from formats.errors import FormatError, InvalidInput
from formats.ntcf.filtering.conditions import Condition
from formats.ntcf.many.union import Union
from formats.ntcf.query.selection import Combine, Selection, Work

T = TypeVar("T")

RUN_ROWS = 1 << 20
RUN_SEGMENTS = 128
NO_EXTRA = "this needs the extra sixfs[cluster]; in a clone of sixfs, run: pip install '.[cluster]'"


class Run(NamedTuple):
    """It says where its chunks lie and what to look for, so a worker reads no listing and no footer."""

    table: Union
    condition: Condition

    def selection(self) -> Selection:
        """A worker has been given one thread, so more are used only to wait for a server."""
        return Selection(self.table, self.condition, workers=None if self.table.is_remote else _ThisThread())


class _ThisThread:
    def each(self, selection: Selection, work: Work[T], combine: Combine[T]) -> Iterator[T]:
        return (work(selection, segment) for segment in selection.segments())


def runs_of(selection: Selection, at_least: int = 1) -> Iterator[Run]:
    """The segments that the zone maps leave, in order, and in about `at_least` runs if there are so many."""
    table = selection.store
    if not isinstance(table, Union):
        raise InvalidInput("only tables that open_all gives can be sent to workers")
    numbers = selection.segments()
    most_rows = min(RUN_ROWS, sum(table.segments[number].rows for number in numbers) // at_least)
    for run in split(table, numbers, most_rows, RUN_SEGMENTS):
        yield Run(table.run(run), selection.condition)


def split(table: Union, numbers: Sequence[int], most_rows: int, most_segments: int) -> Iterator[list[int]]:
    run, rows = [], 0
    for number in numbers:
        run.append(number)
        rows += table.segments[number].rows
        if rows >= most_rows or len(run) == most_segments or number == numbers[-1]:
            yield run
            run, rows = [], 0


def done(task: bytes) -> object:
    """Do a pickled run, work and way to combine. A file's failure is a result, so no traceback is logged."""
    run, work, combine = pickle.loads(task)
    try:
        return combine(run.selection().each(work, combine))
    except (FormatError, OSError) as error:
        return error
