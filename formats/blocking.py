"""Lets an event loop call synchronous code without ever being held up by it.

Code calls `may_block()` just before slow work, and before it has changed anything. That does nothing
on an ordinary thread. On a thread inside `hurried()` it raises `WouldBlock`, and the loop makes the
same call again on a worker. So quick answers cost no thread switch, through any depth of nesting.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_hurried_threads: set[int] = set()


class WouldBlock(BaseException):
    """Not an `Exception`, so that nothing mistakes it for a failure and remembers it."""


def may_block() -> None:
    if threading.get_ident() in _hurried_threads:
        raise WouldBlock


@contextmanager
def hurried() -> Iterator[None]:
    _hurried_threads.add(threading.get_ident())
    try:
        yield
    finally:
        _hurried_threads.discard(threading.get_ident())


class Lock:
    """A reentrant lock that a hurried thread never waits for."""

    __slots__ = ("_lock",)

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        if not self._lock.acquire(blocking=False):
            may_block()
            self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()
