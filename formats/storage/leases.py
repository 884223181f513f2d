"""Leases. The kernel makes a program wait that opens the file for writing or, with a write lease, at all."""

import fcntl
import signal
from contextlib import suppress

from formats.storage.capabilities import capabilities_of


def take(fd: int) -> bool:
    """Return whether the lease was granted. It is not while anyone has the file open for writing."""
    return _refusal(fd) is None


def take_alone(fd: int) -> bool:
    """Take a write lease. It is granted only to the file's owner or root, while nobody else has it open."""
    return _refusal(fd, fcntl.F_WRLCK) is None


def has_writer(fd: int) -> bool:
    """Whether a program on this machine is known to have the file open for writing."""
    refusal = _refusal(fd)
    drop(fd)
    # NFS gives the same refusal for other reasons.
    return isinstance(refusal, BlockingIOError) and capabilities_of(fd).is_local


def is_held(fd: int) -> bool:
    """This turns False as soon as a writer starts to wait."""
    return fcntl.fcntl(fd, fcntl.F_GETLEASE) == fcntl.F_RDLCK


def drop(fd: int) -> None:
    with suppress(OSError):
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)


def _refusal(fd: int, kind: int = fcntl.F_RDLCK) -> OSError | None:
    try:
        # The kernel announces a writer with a signal. SIGIO would end the process, and SIGURG is ignored.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, kind)
    except OSError as error:
        return error
    return None
