"""Sets the owner, the mode and the times of an entry on disk."""

import os
import stat

from formats.blocking import no_return
from sixfs.tree.nodes import Caller, Changes


def apply_changes(path: int | str, changes: Changes, status: os.stat_result) -> None:
    """Apply every change but that of the size. A time that is not changed is taken from `status`."""
    no_return()
    if changes.uid is not None or changes.gid is not None:
        os.chown(path, *(-1 if id is None else id for id in (changes.uid, changes.gid)))
    if changes.mode is not None:
        os.chmod(path, changes.mode)
    if changes.atime_ns is not None or changes.mtime_ns is not None:
        os.utime(path, ns=changed_times(changes, (status.st_atime_ns, status.st_mtime_ns)))


def changed_times(changes: Changes, times: tuple[int, int]) -> tuple[int, int]:
    return (
        times[0] if changes.atime_ns is None else changes.atime_ns,
        times[1] if changes.mtime_ns is None else changes.mtime_ns,
    )


def ownership(caller: Caller, folder: int) -> Changes | None:
    """Return the changes that make a new entry the caller's. Only root, mounting for others, needs any."""
    if os.geteuid() != 0 or caller == (0, os.getegid()):
        return None
    inherits_group = os.fstat(folder).st_mode & stat.S_ISGID
    return Changes(uid=caller.uid, gid=None if inherits_group else caller.gid)
