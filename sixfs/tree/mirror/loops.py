"""Keeps the daemon out of sixfs mounts that lie inside its source.

To touch its own would be a deadlock, and so would two daemons that touch each other's.
"""

import errno
import os
import select
from collections.abc import Callable, Collection

from sixfs.tree.nodes import Refused


class MountPointMet(Refused):
    def __init__(self) -> None:
        super().__init__(errno.ELOOP, "a sixfs mount point is not shown inside a mount")


class LoopGuard:
    """Refuses the names that are mount points. Its caller holds the mirror's lock."""

    def __init__(self, paths: Callable[[], Collection[str]]) -> None:
        self._paths = paths
        self._changes = select.poll()
        self._changes.register(os.open("/proc/self/mounts", os.O_RDONLY), select.POLLPRI)
        self._names = set(map(os.path.basename, paths()))

    def refresh(self) -> None:
        if self._changes.poll(0):
            self._names = set(map(os.path.basename, self._paths()))

    def avoid(self, dir_fd: int, name: str) -> None:
        if (
            name in self._names
            and os.path.join(os.readlink(f"/proc/self/fd/{dir_fd}"), name) in self._paths()
        ):
            raise MountPointMet

    def avoid_path(self, path: str) -> None:
        if any(f"{path}/".startswith(f"{mountpoint}/") for mountpoint in self._paths()):
            raise MountPointMet
