"""Reads and sets the owner, the mode and the times of an entry on disk."""

import os
import stat

from formats.blocking import no_return
from formats.storage.identity import signature
from formats.storage.links import links_of
from formats.storage.syscalls import if_allowed
from sixfs.vfs.entries import Caller, Changes, Entry, Stat


def stat_of(status: os.stat_result, mode: int, size: int | None, links: int = 1) -> Stat:
    times = status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns
    return Stat(mode, size, status.st_uid, status.st_gid, *times, links, status.st_rdev)


def take_status(entry: Entry, file: int | str) -> None:
    """The mount has changed the entry's attributes or links, and it stands for the result."""
    status, old = os.stat(file), entry.stat
    mode = status.st_mode if stat.S_IFMT(status.st_mode) == stat.S_IFMT(old.mode) else old.mode
    links = (
        min(old.links, 1) if stat.S_ISDIR(status.st_mode) or status.st_nlink < 2 else links_of(status, file)
    )
    entry.version, entry.stat = signature(status), stat_of(status, mode, old.size, links)


def apply_changes(path: int | str, changes: Changes, old: Stat) -> None:
    no_return()
    if changes.uid is not None or changes.gid is not None:
        os.chown(path, *(-1 if id is None else id for id in (changes.uid, changes.gid)))
    if changes.mode is not None:
        os.chmod(path, changes.mode)
    if changes.atime_ns is not None or changes.mtime_ns is not None:
        os.utime(path, ns=changes.times(old))


def give_to(caller: Caller, folder: int, entry: int | str) -> None:
    """Make a new entry the caller's. Only root, mounting for others, has to. It is a name or a descriptor."""
    if os.geteuid() == 0 and caller != (0, os.getegid()):
        group = -1 if os.fstat(folder).st_mode & stat.S_ISGID else caller.gid
        with if_allowed():
            if isinstance(entry, int):
                os.fchown(entry, caller.uid, group)
            else:
                os.chown(entry, caller.uid, group, dir_fd=folder, follow_symlinks=False)
