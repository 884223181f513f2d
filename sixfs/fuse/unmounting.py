"""Ending mounts from outside their daemons, inner ones first."""

import errno
import os
import signal
import threading
import time
from contextlib import nullcontext

from sixfs.errors import Failure, about
from sixfs.fuse import control
from sixfs.fuse.control import Mount
from sixfs.fuse.mountpoints import tidy
from sixfs.fuse.reports import Connection
from sixfs.paths import is_within
from sixfs.vfs.problems import Problem

BUSY_PATIENCE = 0.5
STUCK_PATIENCE = 1.0
"""A process that has a file open on a hung source cannot quite end before that answers."""


def own_mounts() -> list[Mount]:
    """The calling user's mounts, oldest first."""
    return [mount for mount in control.mounts() if mount.user == os.getuid()]


def with_inner_mounts(mount: Mount) -> list[Mount]:
    """The mount, and then the user's mounts that depend on it, at any depth."""
    found = [mount]
    for other in own_mounts():
        if any(_depends_on(other, outer) for outer in found):
            found.append(other)
    return found


def unmount(mount: Mount, *, force: bool = False) -> None:
    """Return once the daemon has ended, or fail then if it could not save everything.

    With `force`, the daemon is told to end, whether the mount is busy or not.
    """
    with Connection.to(mount.device, mount.user) or nullcontext() as daemon:
        try:
            report = mount.report(daemon if mount.user == os.geteuid() else None)
        except TimeoutError:
            if not force:
                raise Failure(f"{mount.mountpoint}: its daemon does not answer; use --force") from None
            _stop(daemon)
            control.detach(mount.mountpoint, lazily=True)
            raise Failure(f"{mount.mountpoint}: detached, but its daemon does not answer") from None
        if report is None:
            _clear(mount)
            return
        if daemon and mount.user != os.geteuid():
            daemon.report()
        with control.awaited(daemon.pid if daemon else report["pid"]) as wait:
            if not ((force and _stop(daemon)) or _detach_unless_busy(mount)):
                raise Failure(f"{mount.mountpoint}: in use by {_users(mount)}; close that and try again")
            last = (daemon and daemon.last_report()) or report
            wait(STUCK_PATIENCE if last.get("is_stuck") else None)
    if last.get("is_stuck") and mount in control.mounts():
        _clear(mount)
    check_saved(mount.mountpoint, [Problem(**fields) for fields in last["failed_saves"]])


def unmount_each(mounts: list[Mount], *, force: bool = False) -> list[Failure]:
    """Unmount these, which come oldest first, and return what went wrong.

    Each has a thread, so a slow save or a stalled server holds up only the mounts around it.
    """
    failures = {mount: Failure(f"{mount.mountpoint}: not unmounted") for mount in mounts}  # until it is
    threads: dict[Mount, threading.Thread] = {}

    def unmount_after(inner: list[threading.Thread], mount: Mount) -> None:
        for thread in inner:
            thread.join()
        try:
            with about(mount.mountpoint):
                try:
                    unmount(mount, force=force)
                except OSError:
                    if mount in control.mounts():  # or else someone was quicker
                        raise
        except Failure as failure:
            failures[mount] = failure
        else:
            del failures[mount]

    for mount in reversed(list(failures)):
        inner = [thread for other, thread in threads.items() if _depends_on(other, mount)]
        threads[mount] = threading.Thread(target=unmount_after, args=(inner, mount), daemon=True)
        threads[mount].start()
    for thread in threads.values():
        thread.join()
    return list(reversed(failures.values()))


def check_saved(mountpoint: str, failed_saves: list[Problem]) -> None:
    if failed_saves:
        lines = [f"{os.path.join(mountpoint, one.path)}: not saved: {one.reason}" for one in failed_saves]
        files = "1 file" if len(lines) == 1 else f"{len(lines)} files"
        raise Failure(f"{mountpoint}: unmounted, but the last save of {files} had failed", details=lines)


def _depends_on(inner: Mount, outer: Mount) -> bool:
    """Whether its source or its mount point is in the other mount."""
    return inner != outer and any(
        is_within(path, outer.mountpoint) for path in (inner.source, inner.mountpoint)
    )


def _detach_unless_busy(mount: Mount) -> bool:
    deadline = time.monotonic() + BUSY_PATIENCE
    while True:
        try:
            control.detach(mount.mountpoint)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
        else:
            return True


def _users(mount: Mount) -> str:
    inner = [f"the mount {other.mountpoint}" for other in control.mounts() if _depends_on(other, mount)]
    return ", ".join(inner + mount.users()) or "another user's program"


def _stop(daemon: Connection | None) -> bool:
    if daemon and daemon.pid:
        os.kill(daemon.pid, signal.SIGTERM)
    return bool(daemon and daemon.pid)


def _clear(mount: Mount) -> None:
    control.detach(mount.mountpoint, lazily=True)
    tidy(mount.mountpoint)
