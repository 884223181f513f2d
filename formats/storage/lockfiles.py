"""Taking turns at a name through a lock file, where another machine cannot see a flock."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats.blocking import may_block
from formats.storage.leftovers import lock_name
from formats.storage.syscalls import fresh_status

STALE_AFTER = 10.0
"""A lock file that stays unchanged for this many seconds was left by a crash. No clocks are compared."""
POLL = 0.02
REFUSALS_TRIED = 5


@contextmanager
def lock_file(dir_fd: int, name: str) -> Iterator[None]:
    """Keep out everyone else who wants to replace `name`. Hold this only for a moment."""
    may_block()
    lock = lock_name(name)
    _take(dir_fd, lock)
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock, dir_fd=dir_fd)


def _take(dir_fd: int, lock: str) -> None:
    holder, since, refusals = None, time.monotonic(), 0
    while True:
        try:
            os.close(os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644, dir_fd=dir_fd))
            return
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.EPERM):  # SFTP has no word for EEXIST
                raise
            found = _taken_at(dir_fd, lock)
            refusals = refusals + 1 if found is None and error.errno == errno.EPERM else 0
            if refusals == REFUSALS_TRIED:
                raise
        if found != holder:
            holder, since = found, time.monotonic()
        elif time.monotonic() > since + STALE_AFTER:
            with suppress(FileNotFoundError):
                os.unlink(lock, dir_fd=dir_fd)
        time.sleep(POLL)


def _taken_at(dir_fd: int, lock: str) -> int | None:
    """The file is opened, because a stat may be answered from a cache."""
    try:
        fd = os.open(lock, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=dir_fd)
        try:
            return fresh_status(fd).st_mtime_ns
        finally:
            os.close(fd)
    except (FileNotFoundError, PermissionError):
        return None
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        return None
