"""Advisory locks between processes. Where a filesystem has none, every lock counts as granted."""

import errno
import fcntl
import os
import struct
import time
from contextlib import suppress

from formats.blocking import may_block

PATIENCE = 20.0
"""How many seconds `flocked` waits for another process."""

_FLOCK = struct.Struct("hhqqi4x")  # struct flock: type, whence, start, length, pid
_READ_FIRST_BYTE = _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 1, 0)
_WRITE_FIRST_BYTE = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 1, 0)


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


def take_reader_lock(fd: int) -> None:
    """Take a read lock on the file's first byte, which lasts until this open file is closed."""
    with suppress(OSError):
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _READ_FIRST_BYTE)


def has_other_readers(fd: int) -> bool:
    """Whether another open file, in this process or any other, holds a reader lock on the same file."""
    with suppress(OSError):
        blocker = fcntl.fcntl(fd, fcntl.F_OFD_GETLK, _WRITE_FIRST_BYTE)
        return bool(_FLOCK.unpack(blocker)[0] != fcntl.F_UNLCK)
    return False
