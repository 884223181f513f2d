"""Work on blocks with all cores, in order and in bounded memory. The codecs and hashes release the GIL."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from formats.cache import CORES
from formats.source import Closing

Job = TypeVar("Job")
Result = TypeVar("Result")

BATCH_SIZE = 512 << 10
"""Small blocks travel together, since a hand-over between threads costs more than one of them."""
JOB_OVERHEAD = 512
MAX_BYTES_IN_FLIGHT = 256 << 20


class Batches(Closing, Generic[Job, Result]):
    """Runs `work` on batches of jobs on other threads, and `deliver` on the caller's, in order."""

    def __init__(
        self, work: Callable[[list[Job]], Result], deliver: Callable[[Result], None], size: int = BATCH_SIZE
    ) -> None:
        super().__init__()
        self._work = work
        self._full_size = size
        self._deliver = deliver
        self._pool = ThreadPoolExecutor(CORES, thread_name_prefix="sixcy")
        self._resources.callback(self._pool.shutdown, cancel_futures=True)
        self._batch: list[Job] = []
        self._batch_size = 0
        self._running: deque[tuple[Future[Result], int]] = deque()

    def add(self, job: Job, size: int) -> None:
        self._batch.append(job)
        self._batch_size += size + JOB_OVERHEAD
        if self._batch_size >= self._full_size:
            self._start_batch()
            while self._running and (self._running[0][0].done() or self._is_full()):
                self._deliver(self._running.popleft()[0].result())

    def finish(self) -> None:
        self._start_batch()
        while self._running:
            self._deliver(self._running.popleft()[0].result())

    def _start_batch(self) -> None:
        self._running.append((self._pool.submit(self._work, self._batch), self._batch_size))
        self._batch, self._batch_size = [], 0

    def _is_full(self) -> bool:
        return len(self._running) > 2 * CORES or sum(size for _, size in self._running) > MAX_BYTES_IN_FLIGHT
