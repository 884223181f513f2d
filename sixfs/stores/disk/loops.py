"""Keeps the daemon out of sixfs mounts that lie inside its source.

To touch its own would be a deadlock, and so would two daemons that touch each other's.
"""

import errno
import os
from collections.abc import Callable, Collection

from sixfs.mount_table import TableWatch
from sixfs.paths import is_within
from sixfs.vfs.entries import Refused


def _refusal() -> Refused:
    return Refused(errno.ELOOP, "a sixfs mount point is not shown inside a mount")


class LoopGuard:
    """Refuses the names that are mount points."""

    def __init__(self, paths: Callable[[], Collection[str]]) -> None:
        self._paths, self._table = paths, TableWatch()
        self._names = set(map(os.path.basename, paths()))

    def avoid(self, dir_fd: int, name: str) -> None:
        with self._table.lock:
            if self._table.poll(0):
                self._names = set(map(os.path.basename, self._paths()))
        if name in self._names:
            try:
                path = os.path.join(os.readlink(f"/proc/self/fd/{dir_fd}"), name)
            except OSError:  # too deep for a path, and so for fusermount3
                return
            if path in self._paths():
                raise _refusal()

    def avoid_path(self, path: str) -> None:
        if any(is_within(path, mountpoint) for mountpoint in self._paths()):
            raise _refusal()
