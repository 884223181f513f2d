"""Work on blocks with all cores, in order and in bounded memory. The codecs and hashes release the GIL."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from formats.cache import CORES
from formats.parallel import Pipeline
from formats.source import Closing

Job = TypeVar("Job")
Result = TypeVar("Result")

BATCH_SIZE = 512 << 10
"""Small blocks travel together, since a hand-over between threads costs more than one of them."""
JOB_OVERHEAD = 512


class Batches(Closing, Generic[Job, Result]):
    """Runs `work` on batches of jobs on other threads, and `deliver` on the caller's, in order."""

    def __init__(
        self, work: Callable[[list[Job]], Result], deliver: Callable[[Result], None], size: int = BATCH_SIZE
    ) -> None:
        self._deliver, self._full_size, self._batch, self._batch_size = deliver, size, list[Job](), 0
        self._pipeline = self._resources.enter_context(Pipeline(ThreadPoolExecutor(CORES), work, 2 * CORES))

    def add(self, job: Job, size: int) -> None:
        self._batch.append(job)
        self._batch_size += size + JOB_OVERHEAD
        if self._batch_size >= self._full_size:
            self._start_batch(Future.done)

    def finish(self) -> None:
        self._start_batch(lambda job: True)

    def _start_batch(self, is_delivered: Callable[[Future[Result]], bool]) -> None:
        self._pipeline.start(self._batch, self._batch_size)
        self._batch, self._batch_size = [], 0
        for result in self._pipeline.results(is_delivered):
            self._deliver(result)
