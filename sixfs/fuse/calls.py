"""Calls into the filesystem: inline if that is quick, or else on a worker, with a failure as an errno."""

import errno
import os
import sys
import traceback
from collections.abc import Callable
from threading import get_ident
from typing import TypeVar, TypeVarTuple

import trio
from pyfuse3 import FUSEError

from formats import FormatError, InvalidInput, Locked
from formats.blocking import WouldBlock, hurried, hurried_threads
from sixfs.vfs.entries import Refused

WORKERS = 96
ENCODING = sys.getfilesystemencoding()
"""`os.fsdecode` is written in Python, which is too slow for every name of a listing."""

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_EVERYDAY = {errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.ESTALE, errno.ENODATA}
_workers = trio.CapacityLimiter(WORKERS)
_hurry = hurried()
_waiting: list[None] = []  # outlasts the limiter's own count, until the caller has run again
_ahead: list[Callable[[], object]] = []  # one at most


async def call(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    hurried_threads.add(loop := get_ident())  # as `hurried` does, but every request comes this way
    try:
        return function(*arguments)
    except WouldBlock:
        pass
    finally:
        hurried_threads.discard(loop)
    return await on_worker(function, *arguments)


def inline(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Make a call on the loop. It raises `WouldBlock` if it would be slow."""
    with _hurry:
        return function(*arguments)


def attempt(function: Callable[[*Arguments], object], *arguments: *Arguments) -> None:
    """Make a call that nobody has asked for yet. If it is slow or fails, their own request will tell."""
    try:
        inline(function, *arguments)
    except (WouldBlock, Exception):  # noqa: BLE001
        return


def after_reply(work: Callable[[], object]) -> None:
    """Have `work` attempted while the client takes in the reply, and gets to its next call."""
    _ahead[:] = [work]


def work_ahead() -> None:
    if _ahead:
        attempt(_ahead.pop())


async def on_worker(function: Callable[[*Arguments], T], *arguments: *Arguments, abandon: bool = False) -> T:
    """With `abandon`, the call waits for no free worker, and if it is cancelled, not for the function."""
    _waiting.append(None)
    try:
        limiter = None if abandon else _workers
        return await trio.to_thread.run_sync(function, *arguments, limiter=limiter, abandon_on_cancel=abandon)
    finally:
        _waiting.pop()


def any_on_worker() -> bool:
    return bool(_waiting)


def explain(error: Exception) -> tuple[int, str | None]:
    """Return an error's errno, and a reason for `sixfs status` unless it is as everyday as ENOENT."""
    match error:
        case FUSEError():
            return error.errno, None
        case Locked():
            return errno.ENOKEY, str(error)
        case InvalidInput():
            return errno.EINVAL, str(error)
        case FormatError():
            return errno.EIO, str(error)
        case OSError(errno=errno.ENOSYS):  # passed on, it would switch the operation off for the whole mount
            return errno.EOPNOTSUPP, f"{error.strerror}: the source's filesystem cannot do this"
        case OSError(errno=int(code)):
            is_news = isinstance(error, Refused) or code not in _EVERYDAY
            return code, error.strerror if is_news else None
        case MemoryError():
            return errno.ENOMEM, "out of memory"
    # Only the place: the message of a bug might quote plaintext.
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{os.path.basename(frame.filename)}:{frame.lineno}"
    return errno.EIO, f"a bug in sixfs: {type(error).__name__} at {place}"
