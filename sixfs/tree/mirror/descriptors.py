"""Descriptors of the source's folders: walking to one, and keeping it for the rest of a request."""

import os
import threading
from collections.abc import Callable

from formats.storage.syscalls import open_beneath
from sixfs.tree.mirror.loops import LoopGuard

_FOLDER = os.O_DIRECTORY | os.O_NOFOLLOW


def walk(root_fd: int, path: bytes, loop_guard: LoopGuard) -> int:
    """Open the folder at `path`, following no symlink and entering no sixfs mount. The caller closes it.

    One system call does, unless a mount point is on the way, the kernel is old, or it is going to fail.
    """
    loop_guard.refresh()
    fd = open_beneath(root_fd, path)
    if fd is not None:
        return fd
    fd = root_fd
    for name in os.fsdecode(path).split("/"):
        try:
            loop_guard.avoid(fd, name)
            below = _open_below(fd, name)
        finally:
            if fd != root_fd:
                os.close(fd)
        fd = below
    return fd


def _open_below(fd: int, name: str) -> int:
    try:
        return os.open(name, os.O_RDONLY | _FOLDER, dir_fd=fd)
    except PermissionError:  # it may still be searched
        return os.open(name, os.O_PATH | _FOLDER, dir_fd=fd)


class OpenFolder(int):
    """A descriptor that a `with` block closes."""

    __slots__ = ()

    def __enter__(self) -> int:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self)


class _KeptFolder(OpenFolder):
    __slots__ = ()

    def __exit__(self, *exception: object) -> None:
        return


class OpenPlace(tuple[OpenFolder, str]):
    """A folder and a name in it, for a `with` block."""

    __slots__ = ()

    def __enter__(self) -> tuple[int, str]:
        return self

    def __exit__(self, *exception: object) -> None:
        self[0].__exit__()


class KeptFolders(dict[object, OpenFolder]):
    """The folders that the event loop's present call has opened, so that it walks to each only once.

    Such a call is brief. A worker's may last, so it walks every time, and sees what others have moved.
    """

    thread: int | None = None
    """The event loop's, which must call `close` after each call into the tree."""

    def get_or_open(self, folder: object, open: Callable[[], int]) -> OpenFolder:
        if threading.get_ident() != self.thread:
            return OpenFolder(open())
        kept = self.get(folder)
        if kept is None:
            kept = self[folder] = _KeptFolder(open())
        return kept

    def close(self) -> None:
        while self:
            os.close(self.popitem()[1])


kept_folders = KeptFolders()
