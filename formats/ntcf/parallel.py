"""Work on several segments at once. numpy, Arrow and the codecs release the GIL."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from queue import SimpleQueue
from typing import TypeVar

from formats.blocking import may_block
from formats.cache import CORES

Job = TypeVar("Job")
Result = TypeVar("Result")

THREADS = min(CORES, 4)
REQUESTS = 8
"""So many jobs run at once if each mostly waits for a server."""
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
    """Like `map`, a few jobs ahead. Each call has its own threads, so none waits behind a slower one.

    A job starts only once those that are more than `ahead` before it have ended.
    """
    may_block()
    jobs, threads = iter(jobs), threads or THREADS
    first = list(islice(jobs, 2))
    if len(first) < 2 or threads == 1 or ahead < 2:
        yield from map(work, chain(first, jobs))
        return
    with ThreadPoolExecutor(threads, thread_name_prefix="ntcf") as pool:
        running = deque[Future[Result]](pool.submit(work, job) for job in first)
        first.clear()
        for job in jobs:
            running.append(pool.submit(work, job))
            if len(running) > ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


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


def in_order_from_server(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    return in_order(work, jobs, REQUESTS, REQUESTS)
