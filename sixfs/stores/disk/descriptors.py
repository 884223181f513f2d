"""Walks to a folder of the source, at any depth, past no symlink and into no sixfs mount."""

import os
from collections.abc import Sequence

from formats.paths import READABLE, SEARCHABLE, Descriptor
from formats.storage.syscalls import open_beneath
from sixfs.stores.disk.loops import LoopGuard


def walk(
    start: int, names: Sequence[str], loop_guard: LoopGuard | None = None, flags: int = READABLE
) -> Descriptor:
    """One system call does, unless a mount point is on the way, the kernel is old, or it is going to fail."""
    if (fd := open_beneath(start, os.fsencode("/".join(names) or "."), flags)) is not None:
        return Descriptor(fd)
    folder = Descriptor(os.dup(start))
    for name in names:
        if loop_guard:
            loop_guard.avoid(folder, name)
        folder = Descriptor(os.open(name, SEARCHABLE | os.O_NOFOLLOW, dir_fd=folder))
    try:
        return folder if flags == SEARCHABLE else Descriptor(os.open(".", flags, dir_fd=folder))
    except PermissionError:  # it may still be searched
        return folder
