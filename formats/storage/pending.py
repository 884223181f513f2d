"""New files that get their name only once they are whole."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats.blocking import no_return
from formats.paths import StrPath, reachable
from formats.source import Closing
from formats.storage.advisory import flock
from formats.storage.capabilities import Capabilities, capabilities_of
from formats.storage.leftovers import temporary_name
from formats.storage.modes import as_open_as_replaced
from formats.storage.syscalls import NOT_SUPPORTED, RENAME_NOREPLACE, parent_of, rename, sync_folder


class PendingFile(Closing):
    """A file with no name yet, so that a crash leaves nothing behind.

    It has a hidden name where the filesystem lacks O_TMPFILE, and for a moment when it replaces another.
    All that while it holds a lock if others can see one, which tells `leftovers.sweep` that it is in use.
    """

    def __init__(self, dir_fd: int, mode: int = 0o666, capabilities: Capabilities | None = None) -> None:
        self._capabilities = capabilities or capabilities_of(dir_fd)
        self._hidden: tuple[int, str] | None = None
        fd = _create_nameless(dir_fd, mode) if self._capabilities.has_true_inodes else None
        self.fd = self._create_hidden(dir_fd, mode) if fd is None else fd

    def close(self) -> None:
        """It is closed first, since FUSE and NFS only rename a file that is removed while it is open."""
        fd, self.fd = self.fd, -1
        if fd >= 0:
            close_quietly(fd)
            self._remove_hidden()

    def publish(self, dir_fd: int, name: str, *, replace: bool) -> None:
        """Give the file its name in one step. The caller decides what to sync."""
        no_return()
        if self._hidden is None:
            if not replace:
                self._link(dir_fd, name)
                return
            self._lock(self.fd, fcntl.LOCK_EX)
            self._link(dir_fd, hidden := temporary_name(self._capabilities))
            self._hidden = os.dup(dir_fd), hidden
        rename(*self._hidden, dir_fd, name, 0 if replace else RENAME_NOREPLACE)
        os.close(self._hidden[0])
        self._hidden = None
        self._lock(self.fd, fcntl.LOCK_UN)

    def move_to(self, dir_fd: int) -> None:
        """If the file has a hidden name, have it in another folder."""
        if self._hidden and not os.path.samestat(os.fstat(self._hidden[0]), os.fstat(dir_fd)):
            rename(*self._hidden, dir_fd, self._hidden[1])
            os.dup2(dir_fd, self._hidden[0], inheritable=False)

    def _create_hidden(self, dir_fd: int, mode: int) -> int:
        """Create a hidden file and lock it. If a sweep removes it before it is locked, start again."""
        while True:
            name = temporary_name(self._capabilities)
            fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode, dir_fd=dir_fd)
            self._lock(fd, fcntl.LOCK_EX)
            if not self._capabilities.is_local or os.access(name, os.F_OK, dir_fd=dir_fd, effective_ids=True):
                self._hidden = os.dup(dir_fd), name
                return fd
            os.close(fd)

    def _lock(self, fd: int, operation: int) -> None:
        if self._capabilities.is_local:  # on CIFS a lock would bar our own other descriptors from the file
            flock(fd, operation)

    def _link(self, dir_fd: int, name: str) -> None:
        os.link(f"/proc/self/fd/{self.fd}", name, dst_dir_fd=dir_fd, follow_symlinks=True)

    def _remove_hidden(self) -> None:
        hidden, self._hidden = self._hidden, None
        if hidden:
            with suppress(OSError):
                os.unlink(hidden[1], dir_fd=hidden[0])
            os.close(hidden[0])


def close_quietly(fd: int) -> None:
    """NFS and sshfs repeat a failed write's error at close. A file that counts has been synced before."""
    with suppress(OSError):
        os.close(fd)


def _create_nameless(dir_fd: int, mode: int) -> int | None:
    try:
        return os.open(".", os.O_TMPFILE | os.O_RDWR, mode, dir_fd=dir_fd)
    except OSError as error:
        if error.errno not in (errno.EISDIR, errno.EPERM, *NOT_SUPPORTED):
            raise
        return None  # ext4 says EPERM for a deleted folder, where a file with a name gets ENOENT


def refuse_to_replace(path: StrPath, *, overwrite: bool) -> None:
    """Fail before the work rather than after it. Nothing but a regular file is ever replaced."""
    if os.path.isdir(short := reachable(path)):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if os.path.exists(short) and not os.path.isfile(short):
        raise OSError(errno.EINVAL, "not a regular file", os.fspath(path))
    if os.path.lexists(short) and not overwrite:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), os.fspath(path))


@contextmanager
def created(file: StrPath | BinaryIO, *, overwrite: bool = False, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a seekable file that appears at the path, synced, only if the block ends well.

    It is no more open than a file that it replaces. An open file is passed through, and is not closed.
    """
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    refuse_to_replace(file, overwrite=overwrite)
    with (
        parent_of(file) as (dir_fd, name),
        PendingFile(dir_fd, mode & as_open_as_replaced(dir_fd, name)) as pending,
    ):
        with open(pending.fd, "r+b", closefd=False) as stream:
            yield stream
        os.fsync(pending.fd)
        pending.publish(dir_fd, name, replace=overwrite)
        sync_folder(dir_fd)
