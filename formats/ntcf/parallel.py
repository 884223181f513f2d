"""Work on several segments at once. numpy, Arrow and the codecs release the GIL."""

import time
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue
from typing import TypeVar

from formats.blocking import may_block
from formats.cache import CORES
from formats.parallel import in_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

THREADS = min(CORES, 4)
SHORT_JOB = 0.001
"""A shorter job is not worth a thread.

This is in seconds of processor time, so that a busy machine does not make a job look long.
"""


class _Turns:
    """A semaphore. That of `threading` is written in Python, and costs as much as a small chunk."""

    def __init__(self, count: int) -> None:
        self._free: SimpleQueue[None] = SimpleQueue()
        for _ in range(count):
            self._free.put(None)

    def __enter__(self) -> None:
        self._free.get()

    def __exit__(self, *exception: object) -> None:
        self._free.put(None)


in_turn = _Turns(2 * THREADS)
"""Held while a chunk is decoded or a piece rendered, which waits for nothing else. So the memory in use
does not grow with the number of questions, and each still gets its turns."""


def in_order(
    work: Callable[[Job], Result], jobs: Iterable[Job], ahead: int = THREADS, threads: int = 0
) -> Iterator[Result]:
    return in_threads(work, jobs, ahead, threads or THREADS)


def in_order_if_slow(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """Like `in_order`, but on this thread while the jobs are too short to repay passing the GIL around."""
    may_block()
    jobs, credit = iter(jobs), 4 * SHORT_JOB
    for job in jobs:
        start = time.thread_time()
        result = work(job)
        credit = min(credit + SHORT_JOB - (time.thread_time() - start), 10 * SHORT_JOB)
        yield result
        if credit < 0:
            yield from in_order(work, jobs)
