"""Lets an event loop call synchronous code without being held up by it.

Code calls `may_block()` just before slow work. That does nothing on an ordinary thread. Inside `hurried()`
it raises `WouldBlock`, and the loop makes the same call again on a worker. So quick answers cost no thread
switch, through any depth of nesting.

A call can be made again only if it has changed nothing. So the few functions through which a file or its
draft changes call `no_return()`, and from there on the call runs to its end where it is.
"""

import threading

hurried_threads: set[int] = set()


class WouldBlock(BaseException):
    """Not an `Exception`, so that nothing mistakes it for a failure and remembers it."""


def may_block() -> None:
    if threading.get_ident() in hurried_threads:
        raise WouldBlock


def no_return() -> None:
    """Something is about to change. For the rest of this `hurried()` block, `may_block()` never raises."""
    hurried_threads.discard(threading.get_ident())


class hurried:
    """Wraps one call, which the caller is ready to make again."""

    def __enter__(self) -> None:
        hurried_threads.add(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        hurried_threads.discard(threading.get_ident())


class Lock:
    """A reentrant lock that a hurried thread never waits for."""

    __slots__ = ("_lock",)

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        if not self._lock.acquire(False):
            may_block()
            self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()
