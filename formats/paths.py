"""Opens paths of any length, and holds descriptors of folders."""

import os
from collections.abc import Callable

StrPath = str | os.PathLike[str]

PATH_MAX = 4096
READABLE = os.O_RDONLY | os.O_DIRECTORY
SEARCHABLE = os.O_PATH | os.O_DIRECTORY
"""This is enough to reach a folder's entries, and costs no request on a network or FUSE filesystem."""


class Descriptor(int):
    """A descriptor that is closed when its last user lets go, so that several threads can share it."""

    __slots__ = ()

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        close(self)


def shortened(path: StrPath, dir_fd: int | None = None) -> tuple[int | None, str]:
    """Return a folder's descriptor and a path from there, which is short enough for one system call."""
    rest = os.fspath(path)
    while len(rest) >= PATH_MAX // 4 and len(raw := os.fsencode(rest)) >= PATH_MAX:
        if (cut := raw.rfind(b"/", 1, PATH_MAX)) < 0:
            break
        dir_fd = Descriptor(os.open(raw[:cut], SEARCHABLE, dir_fd=dir_fd))
        rest = os.fsdecode(raw[cut:].lstrip(b"/")) or "."
    return dir_fd, rest


def open_path(path: StrPath, flags: int, dir_fd: int | None = None) -> int:
    """As `os.open`, but a path may be as deep as a filesystem can be."""
    dir_fd, rest = shortened(path, dir_fd)
    return os.open(rest, flags, dir_fd=dir_fd)


def status_of(path: StrPath, *, follow_symlinks: bool = True) -> os.stat_result:
    """As `os.stat`, at any depth."""
    dir_fd, rest = shortened(path)
    return os.stat(rest, dir_fd=dir_fd, follow_symlinks=follow_symlinks)
