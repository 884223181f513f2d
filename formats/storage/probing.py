"""Finds out what a filesystem can do by trying it on hidden files."""

import errno
import os
import re
from contextlib import suppress
from dataclasses import replace

from formats.storage.capabilities import POSIX, Capabilities, capabilities_of
from formats.storage.leftovers import temporary_name
from formats.storage.pending import PendingFile
from formats.storage.syscalls import NOT_SUPPORTED, write_at

SECOND = 10**9
_TIME_STEPS = (2 * SECOND, SECOND, 10**7, 10**6, 1000, 100)
_ODD_TIME = 1_700_000_002 * SECOND - 1  # every step rounds it down to another time
_RISKY_CHARACTER = re.compile(r'["*:<>?\\|\x00-\x1f\ud800-\udfff]')


def probed(dir_fd: int) -> Capabilities:
    """What cannot be tried, as on a full disk or in a read-only folder, goes by the filesystem's type."""
    found = capabilities_of(dir_fd)
    with suppress(OSError):
        found = replace(found, name_max=min(os.fstatvfs(dir_fd).f_namemax or found.name_max, found.name_max))
    with suppress(OSError), PendingFile(dir_fd, 0o600, found) as file:
        found = replace(found, time_step_ns=_time_step(file.fd))
        if found.is_local:
            return found
        if not _writes_in_any_order(file.fd):
            return replace(found, no_safe_save="it can write a file only from start to end")
        found = _after_replacing(file, dir_fd, found)
    return found


def takes_name(dir_fd: int, name: str, capabilities: Capabilities) -> bool:
    """Whether a file can have the characters of `name`. FAT, for one, has no colon."""
    if capabilities.has_true_inodes or not (risky := "".join(sorted(set(_RISKY_CHARACTER.findall(name))))):
        return True
    trial = f".{risky}{temporary_name(capabilities)}"
    try:
        os.close(os.open(trial, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600, dir_fd=dir_fd))
    except OSError as error:
        return error.errno not in (errno.EINVAL, errno.ENOENT, errno.EILSEQ)
    os.unlink(trial, dir_fd=dir_fd)
    return True


def probe(dir_fd: int) -> None:
    """Return once the folder would take a change. No cache knows the name, and a frozen disk waits too."""
    with suppress(OSError):
        os.unlink(temporary_name(POSIX), dir_fd=dir_fd)


def _time_step(fd: int) -> int:
    with suppress(OSError):
        os.utime(fd, ns=(_ODD_TIME, _ODD_TIME))
        kept = os.fstat(fd).st_mtime_ns
        return next((step for step in _TIME_STEPS if kept % step == 0), 1)
    return 1


def _writes_in_any_order(fd: int) -> bool:
    try:
        write_at(fd, 0, b"-b")  # in order first, or rclone makes the file only after we have removed it
        write_at(fd, 0, b"a")
        os.ftruncate(fd, 3)
        return _read_uncached(fd) == b"ab\0"
    except OSError as error:
        if error.errno not in (errno.ESPIPE, *NOT_SUPPORTED):
            raise
        return False


def _after_replacing(file: PendingFile, dir_fd: int, found: Capabilities) -> Capabilities:
    """Save `file` over another one, and then delete it while it is open."""
    name = temporary_name(found)
    os.close(os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600, dir_fd=dir_fd))
    try:
        try:
            file.publish(dir_fd, name, replace=True)
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.EPERM, *NOT_SUPPORTED):
                raise
            return replace(found, no_safe_save="it cannot rename one file over another")
        reader = os.open(name, os.O_RDONLY, dir_fd=dir_fd)
    finally:
        os.unlink(name, dir_fd=dir_fd)
    try:
        file.close()
        return replace(found, keeps_deleted_files=_read_uncached(reader) == b"ab\0")
    finally:
        os.close(reader)


def _read_uncached(fd: int) -> bytes:
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, 16, 0)
