"""Shares out many small jobs among processes, since threads would take turns at Python's lock."""

import signal
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from formats.cache import CORES, finish_reading_ahead
from formats.parallel import Pipeline
from sixfs.fuse.process import end_with_parent
from sixfs.keys.hardening import guard_secrets

Job = TypeVar("Job")
Result = TypeVar("Result")

WORKERS = min(CORES, 8)

_work: list[Callable[[Any], Any]] = []  # a worker's, which it inherits


def in_processes(work: Callable[[Job], Result], jobs: Iterable[Job]) -> Generator[Result]:
    """As `map`. Close the iterator to stop early: no worker is still running after that.

    The workers are forked at the first job, so only jobs, results and errors have to be pickled.
    """
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
    from multiprocessing import get_context

    try:
        pool = ProcessPoolExecutor(WORKERS, get_context("fork"), _start, (work,))
    except (OSError, NotImplementedError):  # as with no /dev/shm
        yield from map(work, jobs)
        return
    finish_reading_ahead()
    try:
        yield from Pipeline(pool, _run, 4 * WORKERS).map(jobs)
    except BrokenProcessPool:
        raise ChildProcessError(0, "a worker process was killed") from None


def _start(work: Callable[[Any], Any]) -> None:
    for number in (signal.SIGINT, signal.SIGHUP):  # the parent hears these too, and cleans up
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    end_with_parent()
    guard_secrets()  # memory locks are not inherited
    _work.append(work)


def _run(job: Any) -> Any:
    return _work[0](job)
