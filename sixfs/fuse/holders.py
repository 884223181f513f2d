"""Finds out whether a program still has a file open.

The kernel sends a `flush` for each close of a descriptor, and does not say which is the last. In
`script > log`, every command of the script closes one.
"""

import os
import re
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

    async def still_write(self, path: str, inode: int) -> bool:
        """`path` is the file's, from the mount's root. A process that we may not see does not count."""
        with trio.move_on_after(PATIENCE):
            return await on_worker(self._still_write, path, inode, abandon=True)
        return True

    def _still_write(self, path: str, inode: int) -> bool:
        processes, first, last = [self.opener], self.newest, _newest_process()
        if last != first:
            running = (int(name) for name in os.listdir("/proc") if name.isdigit())
            has_wrapped = last < first
            processes += (id for id in running if (id > first) + (id <= last) + has_wrapped >= 2)
        return any(_writes(process, f"/{path}", inode) for process in processes)


def _newest_process() -> int:
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        return int(file.read(100).split()[-1])
    return 0


def _writes(process: int, ending: str, inode: int) -> bool:
    """Only the path's end is compared, since a container has the mount at another place."""
    with suppress(OSError), os.scandir(f"/proc/{process}/fd") as descriptors:
        for link in descriptors:
            with suppress(OSError):
                path = os.readlink(link).removesuffix(" (deleted)")  # the kernel may have forgotten its name
                is_like_it = path.endswith(ending) and os.lstat(link).st_mode & stat.S_IWUSR
                if is_like_it and _may_be(inode, f"/proc/{process}/fdinfo/{link.name}"):
                    return True
    return False


def _may_be(inode: int, fdinfo: str) -> bool:
    """A `stat` would ask the file's own filesystem, which may hang. Before Linux 5.14, no number is here."""
    with open(fdinfo, "rb", buffering=0) as file:
        number = re.search(rb"^ino:\s*(\d+)", file.read(4096), re.MULTILINE)
    return number is None or int(number[1]) == inode
