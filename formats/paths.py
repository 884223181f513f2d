"""Reaches paths of any length, and holds descriptors of folders."""

import os
from collections.abc import Callable
from contextlib import suppress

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


class _Alias(str):
    """A path through /proc, and the descriptor that it needs."""

    folder: Descriptor


def reachable(path: StrPath) -> str:
    """Return a path that the kernel takes, however deep `path` is. It holds for as long as it is kept.

    If a folder on the way is missing, the result leads nowhere either.
    """
    rest = os.fspath(path)
    while len(rest) >= PATH_MAX // 4 and len(raw := os.fsencode(rest)) >= PATH_MAX:
        cut = raw.rfind(b"/", PATH_MAX // 2, PATH_MAX)
        try:
            folder = Descriptor(os.open(raw[:cut], SEARCHABLE))
        except FileNotFoundError:
            return ""
        except OSError:
            return rest
        rest = _Alias(f"/proc/self/fd/{folder}/{os.fsdecode(raw[cut + 1 :])}")
        rest.folder = folder
    return rest


def path_to(dir_fd: int, name: str) -> str:
    """Return a path to this very entry, of any kind and under any later name. It holds while it is kept."""
    fd = Descriptor(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=dir_fd))
    path = _Alias(f"/proc/self/fd/{fd}")
    path.folder = fd
    return path


def make_folders(path: str) -> None:
    """As `os.makedirs`, at any depth."""
    missing = []
    while path and not os.path.lexists(reachable(path)):
        missing.append(path)
        path = os.path.dirname(path)
    for folder in reversed(missing):
        with suppress(FileExistsError):  # as for `a/..`
            os.mkdir(reachable(folder))
