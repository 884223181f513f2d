"""Reads a folder on disk, and clears away what only seems to be in it."""

import errno
import os
import stat
import time
from itertools import islice

from formats.blocking import may_block
from formats.paths import READABLE, Descriptor
from formats.storage.capabilities import Capabilities
from formats.storage.leftovers import SILLY_NAME, is_private, sweep
from sixfs.vfs.entries import Refused

QUICK_ENTRIES = 2000
"""A folder with fewer is read in a few milliseconds."""
SILLY_PATIENCE = 0.5


def kinds_in(folder: int, capabilities: Capabilities, *, sweeps: bool) -> dict[str, int]:
    fd = Descriptor(os.open(".", READABLE, dir_fd=folder))
    if not os.fstat(fd).st_nlink:
        raise Refused(errno.ENOENT, "the folder has been deleted")
    with os.scandir(fd) as listing:
        kinds = {entry.name: _kind(entry) for entry in islice(listing, QUICK_ENTRIES)}
        if len(kinds) == QUICK_ENTRIES:
            may_block()
            kinds.update((entry.name, _kind(entry)) for entry in listing)
    for name in [name for name in kinds if name.startswith(".")]:
        if sweeps:
            sweep(fd, name, capabilities)
        if _is_silly(name, capabilities):
            del kinds[name]
    return kinds


def delete_leftovers(fd: int, capabilities: Capabilities) -> None:
    """Delete sixfs's own journals and temporary files, if the folder holds nothing else."""
    names, deadline = os.listdir(fd), time.monotonic() + SILLY_PATIENCE
    while any(_is_silly(name, capabilities) for name in names) and time.monotonic() < deadline:
        time.sleep(0.01)  # the source hears of a close a moment after it has returned
        names = os.listdir(fd)
    if all(map(is_private, names)):
        for name in names:
            os.unlink(name, dir_fd=fd)


def _kind(entry: os.DirEntry[str]) -> int:
    if entry.is_file(follow_symlinks=False):
        return stat.S_IFREG
    return stat.S_IFDIR * entry.is_dir(follow_symlinks=False)


def _is_silly(name: str, capabilities: Capabilities) -> bool:
    """Whether it is what the filesystem calls a file that was deleted while it was open."""
    return not capabilities.has_true_inodes and bool(SILLY_NAME.fullmatch(name))
