"""Work on several segments at once. numpy, Arrow and the codecs release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

from formats.blocking import may_block
from formats.cache import CORES

Job = TypeVar("Job")
Result = TypeVar("Result")

THREADS = min(CORES, 4)


def in_order(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    """Like `map`, a few jobs ahead. Each call has its own threads, so none waits behind a slower one."""
    may_block()
    jobs = iter(jobs)
    first = list(islice(jobs, 2))
    if len(first) < 2 or THREADS == 1:
        yield from map(work, chain(first, jobs))
        return
    with ThreadPoolExecutor(THREADS, thread_name_prefix="ntcf") as pool:
        running = deque[Future[Result]](pool.submit(work, job) for job in first)
        first.clear()
        for job in jobs:
            running.append(pool.submit(work, job))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
