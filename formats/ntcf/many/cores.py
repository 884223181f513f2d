"""Shares a slow question over many files with processes on the other cores.

Small segments are mostly Python's own work, which threads cannot share. A process reads only plain files, by
their paths, and holds no key. Whatever it fails to do is done here again, so it can only save time.
"""

import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar, cast

from formats.cache import CORES
from formats.ntcf.many.runs import Run, split
from formats.ntcf.many.union import Union
from formats.ntcf.parallel import in_order
from formats.ntcf.query.selection import Combine, Selection, Work

if TYPE_CHECKING:
    from formats.ntcf.many.process import Process

T = TypeVar("T")

PROCESSES = min(CORES - 1, 3)
MANY_SEGMENTS = 32
RUN_ROWS = 1 << 18
RUN_SEGMENTS = 12
SLOW_SEGMENT = 0.0003
"""In seconds of processor time. A quicker one is done before it could be sent."""


class SpareCores:
    def __init__(self) -> None:
        self._lock = threading.Lock()  # guards the two fields below
        self._idle: list[Process] = []
        self._busy = 0

    def start(self) -> None:
        """Starting takes a moment, during which a question goes on without them."""
        from formats.ntcf.many.process import Process

        with self._lock, suppress(OSError):
            self._idle = [process for process in self._idle if not process.has_ended()]
            while len(self._idle) + self._busy < PROCESSES:
                self._idle.append(Process())

    def each(self, selection: Selection, work: Work[T], combine: Combine[T]) -> Iterator[T]:
        table, numbers = selection.store, selection.segments()
        if not (
            PROCESSES and len(numbers) >= MANY_SEGMENTS and isinstance(table, Union) and table.is_on_disk
        ):
            yield from table.in_order(lambda number: work(selection, number), numbers)
            return
        runs, here = split(table, numbers, RUN_ROWS, RUN_SEGMENTS), threading.Lock()

        def done_here(run: list[int]) -> list[T]:
            with here:
                return [work(selection, number) for number in run]

        def done_anywhere(run: list[int]) -> list[T]:
            if process := self._take():
                try:
                    result = process.result_of(
                        pickle.dumps((Run(table.run(run), selection.condition), work, combine))
                    )
                finally:
                    self._give_back(process)
                if not isinstance(result, Exception):
                    return [cast(T, result)]
            return done_here(run)

        for run in runs:
            started = time.thread_time()
            results = done_here(run)
            is_slow = time.thread_time() - started > SLOW_SEGMENT * len(run)
            yield from results
            if is_slow:
                self.start()
                for results in in_order(done_anywhere, runs, 2 * PROCESSES + 2, PROCESSES + 1):
                    yield from results

    def _take(self) -> "Process | None":
        with self._lock:
            process = next((one for one in self._idle if one.is_ready() and not one.has_ended()), None)
            if process:
                self._idle.remove(process)
                self._busy += 1
            return process

    def _give_back(self, process: "Process") -> None:
        with self._lock:
            self._idle.append(process)
            self._busy -= 1


spare_cores = SpareCores()
