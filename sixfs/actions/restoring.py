"""Writes one entry of some content to disk, with its attributes."""

import errno
import os
import stat
from collections.abc import Iterable
from typing import NamedTuple

from formats import FormatError
from formats.paths import READABLE, Descriptor, path_to, reachable
from formats.source import Progress, chunks
from formats.storage.modes import ACCESS_ACL, ANY
from formats.storage.syscalls import NOT_SUPPORTED, if_allowed, write_at
from sixfs.views.content import Content, Directory, Fifo, File, Symlink

RESTORED_BITS = 0o1777
"""Not setuid or setgid: an archive must not hand out the rights of whoever unpacks it."""
SMALL_FILE = 1 << 20
"""A larger one is decoded by several threads at once."""


class Item(NamedTuple):
    """Some content, and where it is to be written."""

    node: Content
    dir_fd: int
    name: str
    path: str
    """Its path below the root, for messages."""


class Lost(NamedTuple):
    """A file that could not be read."""

    path: str
    error: OSError | FormatError


def open_folder(name: str, dir_fd: int | None = None) -> Descriptor:
    return Descriptor(os.open(reachable(name), READABLE | os.O_NOFOLLOW, dir_fd=dir_fd))


def make_folder(item: Item, mask: int = ANY) -> Descriptor:
    with _naming(item.path):
        os.mkdir(item.name, 0o777 & mask if item.node.mode is None else 0o700, dir_fd=item.dir_fd)
    return open_folder(item.name, item.dir_fd)


def write_entry(
    item: Item, progress: Progress, lost: list[Lost] | None, *, sync: bool = False, mask: int = ANY
) -> bool:
    """With a list for them, a file that cannot be read is left out, and the result is False."""
    node, dir_fd, name, path = item
    with _naming(path):
        if isinstance(node, File):
            if error := _write_file(node, item, progress, sync=sync, mask=mask):
                if lost is None:
                    raise error
                lost.append(Lost(path, error.with_traceback(None)))
                return False
        elif isinstance(node, Fifo):
            os.mkfifo(name, 0o600, dir_fd=dir_fd)
            restore(node, path_to(dir_fd, name), mask)
        elif isinstance(node, Symlink):
            os.symlink(node.target, name, dir_fd=dir_fd)
            if node.owner:
                with if_allowed():
                    os.chown(name, *node.owner, dir_fd=dir_fd, follow_symlinks=False)
            if node.mtime_ns is not None:
                os.utime(name, ns=(node.mtime_ns, node.mtime_ns), dir_fd=dir_fd, follow_symlinks=False)
    return True


def is_small(file: File) -> bool:
    size = file.known_size()
    return size is not None and size <= SMALL_FILE


def restore(node: Content, entry: int | str, mask: int = ANY) -> None:
    if owner := node.owner:
        with if_allowed():
            os.chown(entry, *owner)
    for name, value in sorted(node.xattrs.items(), reverse=True):  # an ACL can forbid the others
        try:
            os.setxattr(entry, name, value)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EACCES, *NOT_SUPPORTED):
                raise
            mask &= ~stat.S_IRWXG if name == ACCESS_ACL else ANY  # those bits were only its limit
    if node.mtime_ns is not None:
        with if_allowed():
            os.utime(entry, ns=(node.mtime_ns, node.mtime_ns))
    if node.mode is not None:
        kept = RESTORED_BITS | stat.S_ISGID * (isinstance(node, Directory) and bool(owner))
        with if_allowed():  # FAT has no modes
            os.chmod(entry, node.mode & kept & mask)


def in_the_way(message: str) -> OSError:
    return OSError(errno.ENOTEMPTY, message)


def _write_file(
    file: File, item: Item, progress: Progress, *, sync: bool, mask: int
) -> OSError | FormatError | None:
    """Return the error if it is the input's, and then leave no file."""
    try:
        whole = file.whole_content() if is_small(file) else None
        content: Iterable[bytes] = chunks(file.open()) if whole is None else (whole,)
    except (OSError, FormatError) as error:
        return error
    mode, offset = 0o666 & mask if file.mode is None else 0o600, 0
    fd = os.open(item.name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode, dir_fd=item.dir_fd)
    try:
        for chunk in content:
            write_at(fd, offset, chunk)
            offset += len(chunk)
            progress(len(chunk))
        restore(file, fd, mask)
        if sync:
            os.fsync(fd)
        return None
    except FormatError as error:
        damage = error
    finally:
        os.close(fd)
    os.unlink(item.name, dir_fd=item.dir_fd)
    return damage


class _naming:
    """Say which entry failed."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __enter__(self) -> None:
        return

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return
        prefix = f"{self._path}: " if self._path else ""
        if isinstance(error, FormatError):
            raise type(error)(f"{prefix}{error}") from error
        if isinstance(error, FileExistsError):
            raise in_the_way(f"{prefix}this filesystem takes its name for another entry's") from error
        if isinstance(error, OSError):
            raise OSError(error.errno, f"{prefix}{error.strerror}") from error
