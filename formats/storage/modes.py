"""How open a new file may be: no more than the files that it is made from, or the one that it replaces."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats.paths import StrPath

ACCESS_ACL = "system.posix_acl_access"

PRIVATE = 0o7700
ANY = 0o7777
"""Like the results below, these are masks for a mode. None of them takes anything from the owner."""


def as_open_as(path: StrPath | int, status: os.stat_result, group: int) -> int:
    """The mask for a file in `group`, which opens it to nobody who cannot open the entry at `path`."""
    for_group, for_others = status.st_mode >> 3 & 7, status.st_mode & 7
    if stat.S_ISDIR(status.st_mode):  # without the right to search it, the rest is of no use
        for_group, for_others = for_group * (for_group & 1), for_others * (for_others & 1)
    else:  # whoever can read it could run a copy
        for_group, for_others = for_group | for_group >> 2, for_others | for_others >> 2
    if for_group != for_others and (status.st_gid != group or _has_acl(path)):
        for_group = for_others = for_group & for_others
    return PRIVATE | for_group << 3 | for_others


def as_open_as_replaced(dir_fd: int, name: str) -> int:
    """The mask for a new file of this name."""
    with suppress(FileNotFoundError):
        status = os.stat(name, dir_fd=dir_fd)
        return as_open_as(f"/proc/self/fd/{dir_fd}/{name}", status, group_in(dir_fd))
    return ANY


def group_in(folder: StrPath | int) -> int:
    """The group that a new file gets there."""
    status = os.stat(folder)
    return status.st_gid if status.st_mode & stat.S_ISGID else os.getegid()


@contextmanager
def made_writable(file: int | str) -> Iterator[None]:
    """Lend the owner the right to change it, for a change that its mode is not meant to forbid."""
    status = os.stat(file)
    needed = stat.S_IRWXU if stat.S_ISDIR(status.st_mode) else stat.S_IWUSR
    path = file if isinstance(file, str) else f"/proc/self/fd/{file}"
    is_needless = status.st_mode & needed == needed or os.access(path, needed >> 6, effective_ids=True)
    if is_needless or status.st_uid != os.geteuid():
        yield
        return
    os.chmod(path, stat.S_IMODE(status.st_mode) | needed)
    try:
        yield
    finally:
        os.chmod(path, stat.S_IMODE(status.st_mode))


def _has_acl(path: StrPath | int) -> bool:
    """With an ACL, the group's bits are only the most that any of its entries may give."""
    with suppress(OSError):
        return bool(os.getxattr(path, ACCESS_ACL))
    return False
