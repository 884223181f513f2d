"""Choosing a mount point, making it, and clearing it away again."""

import errno
import itertools
import os
import stat
import time
from contextlib import suppress

from sixfs.errors import Failure, about
from sixfs.fuse import control, last_report
from sixfs.fuse.control import Mount
from sixfs.tree.names import fitted
from sixfs.tree.problems import Problem
from sixfs.tree.views.kinds import kind_by_name

OUR_MODE = 0o1700
"""Marks a folder as made by sixfs, so that it can be removed even after its daemon was killed."""
BUSY_PATIENCE = 0.5


def prepare(source: str, wanted: str | None, folder: str) -> str:
    """Return the real path of a folder to mount on, made if need be. By default it is in `folder`."""
    if wanted is None:
        with about(source):
            try:
                return _default(source, folder)
            except OSError:  # a disc, or someone else's folder
                return _default(source, os.path.expanduser("~"))
    with about(wanted):
        if control.mount_at(wanted):
            raise Failure(f"{wanted}: something is mounted there already; see 'sixfs status'")
        if not os.path.isdir(wanted):
            if os.path.lexists(wanted):
                raise Failure(f"{wanted}: not a folder, so nothing can be mounted there")
            os.mkdir(wanted, OUR_MODE)
    return os.path.realpath(wanted)


def clear_dead(path: str) -> None:
    mount = control.mount_at(path)
    with suppress(PermissionError):  # another user's
        if mount and mount.report() is None:
            control.detach(mount.mountpoint, lazily=True)


def tidy(mountpoint: str) -> None:
    with suppress(OSError):
        if _is_ours(mountpoint):
            os.rmdir(mountpoint)


def unmount(mount: Mount) -> None:
    """Return once the daemon has ended, or fail then if it could not save everything."""
    report = mount.report()
    if report is None:
        control.detach(mount.mountpoint, lazily=True)
        tidy(mount.mountpoint)
        return
    deadline = time.monotonic() + BUSY_PATIENCE
    with control.awaited(report["pid"]), last_report.asked_for(report) as failed_saves:
        while not _try_to_detach(mount, is_last_try=time.monotonic() > deadline):
            time.sleep(0.05)
        unsaved = failed_saves()
    check_saved(mount.mountpoint, unsaved)


def check_saved(mountpoint: str, failed_saves: list[Problem]) -> None:
    if failed_saves:
        lines = [f"{os.path.join(mountpoint, one.path)}: not saved: {one.reason}" for one in failed_saves]
        files = "1 file" if len(lines) == 1 else f"{len(lines)} files"
        raise Failure(f"{mountpoint}: unmounted, but the last save of {files} had failed", details=lines)


def _try_to_detach(mount: Mount, *, is_last_try: bool) -> bool:
    try:
        control.detach(mount.mountpoint)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        if is_last_try:
            users = ", ".join(mount.users()) or "another user's program"
            raise Failure(f"{mount.mountpoint}: in use by {users}; close that and try again") from None
        return False
    return True


def _default(source: str, folder: str) -> str:
    name = os.path.basename(source)
    kind = None if os.path.isdir(source) else kind_by_name(name)
    stem = name[: -len(kind.suffix)] if kind else fitted(name or "root", "-mount")
    for number in itertools.count(1):
        path = os.path.join(folder, fitted(stem, f" ({number})" * (number > 1)))
        try:
            os.mkdir(path, OUR_MODE)
        except FileExistsError:
            clear_dead(path)
            if control.mount_at(path) or not _is_ours(path) or os.listdir(path):
                continue
        break
    return os.path.realpath(path)


def _is_ours(path: str) -> bool:
    return os.lstat(path).st_mode & ~stat.S_ISGID == stat.S_IFDIR | OUR_MODE
