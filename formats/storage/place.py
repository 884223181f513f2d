"""The folder and the name where a file is saved, with the pending files that are meant for it."""

import errno
import os
import resource
from contextlib import suppress

from formats.blocking import may_block
from formats.source import Closing
from formats.storage.capabilities import Capabilities, capabilities_of
from formats.storage.pending import PendingFile
from formats.storage.syscalls import filesystem_type

FAT = 0x4D44
LEAST_ROOM = 64 << 10
"""A disk that has no room for this many bytes is plainly full."""


class Place(Closing):
    def __init__(self, dir_fd: int, name: str, capabilities: Capabilities | None = None) -> None:
        self.name = name
        self.capabilities = capabilities or capabilities_of(dir_fd)
        self.fallback_fd: int | None = None
        """A folder where pending files can wait if this one has been deleted. It is not ours to close."""
        self._pending: list[PendingFile] = []
        self.dir_fd = os.dup(dir_fd)

    def close(self) -> None:
        fd, self.dir_fd = self.dir_fd, -1
        if fd >= 0:
            os.close(fd)

    def new_file(self, mode: int = 0o600) -> PendingFile:
        try:
            file = PendingFile(self.dir_fd, mode, self.capabilities)
        except OSError:
            if self.fallback_fd is None:
                raise
            file = PendingFile(self.fallback_fd, mode)
        self._pending = [*(earlier for earlier in self._pending if earlier.fd >= 0), file]
        return file

    def move(self, dir_fd: int, name: str) -> None:
        """Hidden files come along, since they would keep the old folder from being removed."""
        os.dup2(dir_fd, self.dir_fd, inheritable=False)
        self.name = name
        for file in self._pending:
            with suppress(OSError):  # it can be published from where it is, or else copied
                file.move_to(dir_fd)


def free_bytes(fd: int) -> int | None:
    """The room that any user has on the filesystem that holds `fd`, if it says."""
    try:
        space = os.fstatvfs(fd)
    except OSError:
        return None
    return space.f_bavail * space.f_frsize if space.f_blocks else None


def largest_file(fd: int) -> int:
    """The most that a file can hold there. FAT ends at 4 GiB, and `ulimit -f` anywhere."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    most = (1 << (32 if filesystem_type(fd) == FAT else 63)) - 1
    return most if limit == resource.RLIM_INFINITY else min(limit, most)


def is_full(dir_fd: int, capabilities: Capabilities) -> bool:
    """Whether not even a small file could be stored in this folder."""
    free = free_bytes(dir_fd)
    if free is None or free >= LEAST_ROOM:
        return False
    may_block()
    try:  # root may have blocks in reserve, and only trying tells
        with PendingFile(dir_fd, 0o600, capabilities) as file:
            os.posix_fallocate(file.fd, 0, LEAST_ROOM)
            os.fsync(file.fd)
    except OSError as error:
        return error.errno not in (errno.EOPNOTSUPP, errno.EROFS, errno.EACCES)
    return False
