"""Decoded data, kept within one budget for all the readers that share it."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar, cast

from formats.blocking import may_block
from formats.errors import FormatError

T = TypeVar("T")

DEFAULT_CAPACITY = 128 << 20
ENTRY_OVERHEAD = 256
BRIEF_WAIT = 0.003
"""A load that is under way often ends within this many seconds, which costs less than a change of thread."""
CORES = len(os.sched_getaffinity(0))

_read_ahead = ThreadPoolExecutor(min(CORES, 8), thread_name_prefix="read-ahead")
_jobs_ahead: set[Future[None]] = set()


def finish_reading_ahead() -> None:
    """Call this before a fork, or the child would wait for a load that only its parent is making."""
    while jobs := [job for job in _jobs_ahead.copy() if not job.done()]:
        wait(jobs)


class Cache:
    """A thread-safe LRU cache in which all who want a missing value share one load.

    A value weighs its `nbytes`, or else its `len`. A reader starts its keys with an `object()` of its
    own. The newest value always stays, even if it alone is over the capacity.
    """

    def __init__(self, capacity: int = DEFAULT_CAPACITY) -> None:
        self.capacity = capacity
        self._lock = threading.Lock()  # guards the four fields below; never held during a load
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._loading: dict[Hashable, Future[Any]] = {}
        self._queued: set[Hashable] = set()
        self._weight = 0

    def get(self, key: Hashable, load: Callable[[], T]) -> T:
        """The value for `key`, loaded if need be. A failed load is not remembered."""
        with self._lock:
            if entry := self._values.get(key):
                self._values.move_to_end(key)
                return cast(T, entry[0])
            theirs = self._loading.get(key)
            if theirs is None:
                may_block()
                ours = self._loading[key] = Future()
        if theirs is not None:
            if not wait([theirs], BRIEF_WAIT).done:
                may_block()
            return cast(T, theirs.result())
        try:
            value = load()
            self.put(key, value)
            ours.set_result(value)
        except BaseException as error:
            ours.set_exception(error)
            raise
        finally:
            with self._lock:
                del self._loading[key]
        return value

    def peek(self, key: Hashable) -> Any:
        """The value for `key` if it is here, else None."""
        with self._lock:
            if entry := self._values.get(key):
                self._values.move_to_end(key)
                return entry[0]
        return None

    def put(self, key: Hashable, value: Any) -> None:
        weight = ENTRY_OVERHEAD + (value.nbytes if hasattr(value, "nbytes") else len(value))
        with self._lock:
            self._weight += weight - self._values.pop(key, (None, 0))[1]
            self._values[key] = (value, weight)
            while self._weight > self.capacity and len(self._values) > 1:
                self._weight -= self._values.popitem(last=False)[1][1]

    def discard(self, key: Hashable) -> None:
        """A load ahead that has not started is given up too."""
        with self._lock:
            self._weight -= self._values.pop(key, (None, 0))[1]
            self._queued.discard(key)

    def prefetch(self, key: Hashable, load: Callable[[], object]) -> None:
        """Start a load in the background. If it fails, whoever needs the value meets the error."""
        with self._lock:
            if key in self._values or key in self._loading or key in self._queued:
                return
            self._queued.add(key)
        _jobs_ahead.add(job := _read_ahead.submit(self._load_ahead, key, load))
        job.add_done_callback(_jobs_ahead.discard)

    def _load_ahead(self, key: Hashable, load: Callable[[], object]) -> None:
        # A queued key is not yet claimed, so a nested reader never waits for a job behind its own.
        with self._lock:
            is_wanted = key in self._queued and key not in self._loading
            self._queued.discard(key)
        if is_wanted:
            with suppress(FormatError, OSError):
                self.get(key, load)
