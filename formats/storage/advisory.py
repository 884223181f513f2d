"""Advisory locks between processes. Where a filesystem has none, every lock counts as granted."""

import errno
import fcntl
import time

from formats.blocking import may_block

PATIENCE = 20.0
"""How many seconds `flocked` waits for another process."""


def flock(fd: int, operation: int) -> bool:
    """Call flock(2). The result is False only if `LOCK_NB` was given and someone else holds the lock."""
    try:
        fcntl.flock(fd, operation)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


class flocked:
    """Holds a shared or an exclusive flock inside the block, or fails with EBUSY after `PATIENCE`."""

    def __init__(self, fd: int, kind: int) -> None:
        self._fd, self._kind = fd, kind

    def __enter__(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while not flock(self._fd, self._kind | fcntl.LOCK_NB):
            may_block()
            if time.monotonic() > deadline:
                raise OSError(errno.EBUSY, "another program keeps the file locked")
            time.sleep(0.002)

    def __exit__(self, *exception: object) -> None:
        flock(self._fd, fcntl.LOCK_UN | fcntl.LOCK_NB)
