"""The one parallel map: jobs run on a pool, and their results are taken in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Generic, TypeVar

from formats.blocking import may_block
from formats.source import Closing

Job = TypeVar("Job")
Result = TypeVar("Result")

REQUESTS = 8
"""So many jobs run at once if each mostly waits for a server."""
MOST_BYTES = 256 << 20


class Pipeline(Closing, Generic[Job, Result]):
    """It owns the pool, and is full with more than `ahead` jobs, or with `MOST_BYTES` in them."""

    def __init__(self, pool: Executor, work: Callable[[Job], Result], ahead: int) -> None:
        self._pool, self._work, self._ahead, self._size = pool, work, ahead, 0
        self._resources.callback(pool.shutdown, cancel_futures=True)
        self._running: deque[tuple[Future[Result], int]] = deque()

    def start(self, job: Job, size: int = 0) -> None:
        self._running.append((self._pool.submit(self._work, job), size))
        self._size += size

    def results(self, wanted: Callable[[Future[Result]], bool] = lambda job: True) -> Iterator[Result]:
        """Yield the oldest job's result for as long as that is `wanted`, or the pipeline is full."""
        running = self._running
        while running and (wanted(running[0][0]) or len(running) > self._ahead or self._size > MOST_BYTES):
            self._size -= running[0][1]
            yield running.popleft()[0].result()

    def map(self, jobs: Iterable[Job]) -> Generator[Result]:
        """Close the iterator to stop early. No job is still running after that."""
        with self:
            for job in jobs:
                self.start(job)
                yield from self.results(lambda job: False)
            yield from self.results()


def in_threads(
    work: Callable[[Job], Result], jobs: Iterable[Job], ahead: int = REQUESTS, threads: int = REQUESTS
) -> Iterator[Result]:
    """As `map`. Each call has its own threads, so none waits behind a slower one."""
    may_block()
    jobs = iter(jobs)
    first = list(islice(jobs, 2))
    is_alone, jobs = len(first) < 2 or threads == 1 or ahead < 2, chain(iter(first), jobs)
    del first  # or the two would stay in memory to the end
    yield from map(work, jobs) if is_alone else Pipeline(ThreadPoolExecutor(threads), work, ahead).map(jobs)
