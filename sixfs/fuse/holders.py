"""Finds out whether a program still has a file open.

The kernel sends a `flush` for each close of a descriptor, and does not say which is the last. In
`script > log`, every command of the script closes one.
"""

import os
import stat
from contextlib import suppress
from typing import NamedTuple

import trio

from sixfs.fuse.calls import on_worker

PATIENCE = 1.0
"""A process that is in `exec` may keep /proc from answering until its own `flush` is answered."""


class Holders(NamedTuple):
    """The processes that can have a descriptor: the one that opened it, and those that started later."""

    opener: int
    newest: int
    """The id of the process that had started last, at that moment."""

    @classmethod
    def of(cls, opener: int) -> "Holders":
        return cls(opener, _newest_process())

    async def still_write(self, path: str) -> bool:
        """`path` is the file's, from the mount's root. A process that we may not see does not count."""
        with trio.move_on_after(PATIENCE):
            return await on_worker(self._still_write, path, abandon=True)
        return True

    def _still_write(self, path: str) -> bool:
        processes, first, last = [self.opener], self.newest, _newest_process()
        if last != first:
            running = (int(name) for name in os.listdir("/proc") if name.isdigit())
            has_wrapped = last < first
            processes += (id for id in running if (id > first) + (id <= last) + has_wrapped >= 2)
        return any(_writes(process, f"/{path}") for process in processes)


def _newest_process() -> int:
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        return int(file.read(100).split()[-1])
    return 0


def _writes(process: int, ending: str) -> bool:
    """Only the path's end is compared, since a container has the mount at another place."""
    with suppress(OSError), os.scandir(f"/proc/{process}/fd") as descriptors:
        for link in descriptors:
            with suppress(OSError):
                if os.readlink(link).endswith(ending) and os.lstat(link).st_mode & stat.S_IWUSR:
                    return True
    return False
