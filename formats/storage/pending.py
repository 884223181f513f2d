"""New files that get their name only once they are whole."""

import errno
import fcntl
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats.source import Closing, StrPath
from formats.storage.advisory import flock
from formats.storage.syscalls import RENAME_NOREPLACE, parent_of, rename

TEMPORARY_NAME = re.compile(r"\.sixfs-[0-9a-f]{16}\.tmp")


class PendingFile(Closing):
    """A file with no name yet, so that a crash leaves nothing behind.

    It has a hidden name where the filesystem lacks O_TMPFILE, and for a moment when it replaces another.
    All that while it holds a lock, which tells `sweep` that it is in use.
    """

    def __init__(self, dir_fd: int, mode: int = 0o666) -> None:
        super().__init__()
        self._hidden: tuple[int, str] | None = None
        try:
            self.fd = os.open(".", os.O_TMPFILE | os.O_RDWR, mode, dir_fd=dir_fd)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EISDIR):
                raise
            self.fd, name = _create_hidden(dir_fd, mode)
            self._hidden = os.dup(dir_fd), name
        self._resources.callback(os.close, self.fd)
        self._resources.callback(self._remove_hidden)

    def publish(self, dir_fd: int, name: str, *, replace: bool) -> None:
        """Give the file its name in one step. The caller decides what to sync."""
        if self._hidden is None:
            if not replace:
                self._link(dir_fd, name)
                return
            flock(self.fd, fcntl.LOCK_EX)
            self._link(dir_fd, hidden := _temporary_name())
            self._hidden = os.dup(dir_fd), hidden
        rename(*self._hidden, dir_fd, name, 0 if replace else RENAME_NOREPLACE)
        os.close(self._hidden[0])
        self._hidden = None
        flock(self.fd, fcntl.LOCK_UN)

    def _link(self, dir_fd: int, name: str) -> None:
        os.link(f"/proc/self/fd/{self.fd}", name, dst_dir_fd=dir_fd, follow_symlinks=True)

    def _remove_hidden(self) -> None:
        if self._hidden:
            with suppress(OSError):
                os.unlink(self._hidden[1], dir_fd=self._hidden[0])
            os.close(self._hidden[0])


def _temporary_name() -> str:
    return f".sixfs-{secrets.token_hex(8)}.tmp"


def _create_hidden(dir_fd: int, mode: int) -> tuple[int, str]:
    """Create a hidden file and lock it. If `sweep` removes it before it is locked, start again."""
    while True:
        name = _temporary_name()
        fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode, dir_fd=dir_fd)
        flock(fd, fcntl.LOCK_EX)
        if os.access(name, os.F_OK, dir_fd=dir_fd, effective_ids=True):
            return fd, name
        os.close(fd)


def sweep(dir_fd: int, name: str) -> None:
    """Remove `name` if it is a temporary file whose writer has died."""
    if TEMPORARY_NAME.fullmatch(name):
        with suppress(OSError):
            fd = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=dir_fd)
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.unlink(name, dir_fd=dir_fd)
            finally:
                os.close(fd)


def refuse_to_replace(path: StrPath, *, overwrite: bool) -> None:
    """Fail before the work rather than after it. Nothing but a regular file is ever replaced."""
    if os.path.isdir(path):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "not a regular file", os.fspath(path))
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), os.fspath(path))


@contextmanager
def created(file: StrPath | BinaryIO, *, overwrite: bool = False, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a seekable file that appears at the path, synced, only if the block ends well.

    An open file is passed through, and stays its owner's to close.
    """
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    refuse_to_replace(file, overwrite=overwrite)
    with parent_of(file) as (dir_fd, name), PendingFile(dir_fd, mode) as pending:
        with open(pending.fd, "r+b", closefd=False) as stream:
            yield stream
        os.fsync(pending.fd)
        pending.publish(dir_fd, name, replace=overwrite)
        os.fsync(dir_fd)
