"""New files that get their name only once they are whole."""

import ctypes
import errno
import fcntl
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats.source import Closing, StrPath

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
TEMPORARY_NAME = re.compile(r"\.sixfs-[0-9a-f]{16}\.tmp")

_libc = ctypes.CDLL(None, use_errno=True)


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
            _flock(self.fd, fcntl.LOCK_EX)
            self._link(dir_fd, hidden := _temporary_name())
            self._hidden = os.dup(dir_fd), hidden
        rename(*self._hidden, dir_fd, name, 0 if replace else RENAME_NOREPLACE)
        os.close(self._hidden[0])
        self._hidden = None
        _flock(self.fd, fcntl.LOCK_UN)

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
    """A locked file and its name. It cannot be locked before it exists, so `sweep` may get there first."""
    while True:
        name = _temporary_name()
        fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode, dir_fd=dir_fd)
        _flock(fd, fcntl.LOCK_EX)
        if os.access(name, os.F_OK, dir_fd=dir_fd, effective_ids=True):
            return fd, name
        os.close(fd)


def _flock(fd: int, operation: int) -> None:
    with suppress(OSError):  # not every filesystem has locks
        fcntl.flock(fd, operation)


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


def rename(from_fd: int, from_name: str, to_fd: int, to_name: str, flags: int = 0) -> None:
    """renameat2(2), which Python lacks."""
    if flags:
        if _libc.renameat2(from_fd, os.fsencode(from_name), to_fd, os.fsencode(to_name), flags) == 0:
            return
        code = ctypes.get_errno()
        if flags != RENAME_NOREPLACE or code != errno.EINVAL:
            raise OSError(code, os.strerror(code), to_name)
        if os.access(to_name, os.F_OK, dir_fd=to_fd, follow_symlinks=False):  # NFS takes no flags
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), to_name)
    os.rename(from_name, to_name, src_dir_fd=from_fd, dst_dir_fd=to_fd)


def copy_attributes(model: int, fd: int) -> None:
    """Owner, extended attributes (ACLs among them) and mode, as far as they are ours to set."""
    status = os.fstat(model)
    if os.path.samestat(status, os.fstat(fd)):
        return
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.fchown(fd, owner, status.st_gid)
            break
    with suppress(OSError):
        for name in os.listxattr(model):
            with suppress(OSError):
                os.setxattr(fd, name, os.getxattr(model, name))
    with suppress(PermissionError):
        os.fchmod(fd, stat.S_IMODE(status.st_mode))


def write_at(fd: int, offset: int, data: bytes | bytearray | memoryview) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


@contextmanager
def parent_of(path: StrPath) -> Iterator[tuple[int, str]]:
    """A descriptor of the folder that holds `path`, and the name in it."""
    folder, name = os.path.split(os.fspath(path))
    fd = os.open(folder or ".", os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield fd, name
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
    """A path as a seekable file that appears, synced, only if the block ends well.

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
