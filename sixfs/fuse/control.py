"""Finds, questions and detaches running mounts from outside their daemons. Nothing here needs libfuse."""

import errno
import json
import os
import select
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
from itertools import starmap
from pathlib import Path
from typing import Any
from urllib.parse import quote

from formats.names import STATUS_NAME
from formats.storage.syscalls import pidfd_open
from sixfs import mount_table
from sixfs.fuse.reports import PATIENCE, QUESTIONS, Connection
from sixfs.paths import MAX_HOPS, is_within

FUSERMOUNT = "fusermount3"
RELEASE_PATIENCE = 0.5
"""A daemon hears of a close a moment after it has returned."""

_DEAD = (errno.ENOTCONN, errno.ECONNABORTED)


class Mount(mount_table.Row):
    """A mount, and the ways to ask its daemon."""

    def connect(self) -> Connection | None:
        """Another user's daemon is asked through its status file, so that the kernel decides who may."""
        return Connection.to(self.device, self.user) if self.user == os.geteuid() else None

    def report(self, connection: Connection | None = None) -> dict[str, Any] | None:
        """The result is None if the daemon has died. If that does not answer, this raises `TimeoutError`."""
        try:
            with nullcontext(connection) if connection else self.connect() or nullcontext() as daemon:
                return (daemon and daemon.report()) or self._read_status_file()
        except TimeoutError:
            raise TimeoutError(errno.ETIMEDOUT, "its daemon does not answer") from None

    def ask(self, **question: object) -> Any:
        """The result is None unless the mount is of a vault, is ours, and answers in time."""
        daemon = Connection.to(self.device + QUESTIONS, self.user) if self.user == os.geteuid() else None
        with suppress(OSError), daemon or nullcontext():
            return daemon and daemon.ask(question)
        return None

    def _read_status_file(self) -> dict[str, Any] | None:
        """A thread reads it, as a request to a mount has no time limit."""
        result = Future[bytes]()

        def read() -> None:
            try:
                result.set_result(Path(self.mountpoint, STATUS_NAME).read_bytes())
            except OSError as error:
                result.set_exception(error)

        threading.Thread(target=read, daemon=True).start()
        try:
            report: dict[str, Any] = json.loads(result.result(PATIENCE))
        except OSError as error:
            if error.errno in _DEAD:
                return None
            raise
        return report

    def decrypts(self) -> bool:
        """Whether it can show what is encrypted on the disk. One that does not say is taken to."""
        with suppress(OSError):
            return bool((self.report() or {}).get("decrypts", True))
        return True

    def is_writing(self, stored_path: str) -> bool:
        with suppress(OSError):
            return stored_path in (self.report() or {}).get("writing", ())
        return False

    def users(self) -> list[str]:
        """The processes that keep it busy, as far as we may see. Its daemon holds only the folder below."""
        found, daemon = [], Path("/proc", str((self.report() or {}).get("pid")))
        for process in sorted(set(Path("/proc").glob("[0-9]*")) - {daemon}):
            with suppress(OSError):
                if any(is_within(path, self.mountpoint) for path in _paths_in_use(process)):
                    name = os.fsdecode((process / "comm").read_bytes()).strip()
                    found.append(f"{name} (process {process.name})")
        return found


def mounts() -> list[Mount]:
    return list(starmap(Mount, mount_table.rows()))


def resolved(path: str) -> str:
    """As `os.path.realpath`, but what lies at or below a mount point is not touched, as that may hang."""
    points, here, hops = mount_table.mountpoints(), "/", 0
    steps = deque(os.path.join(os.getcwd() if not os.path.isabs(path) else "", path).split("/"))
    while steps:
        here = os.path.normpath(os.path.join(above := here, steps.popleft()))
        if hops < MAX_HOPS and not any(is_within(here, point) or is_within(point, here) for point in points):
            with suppress(OSError):
                target, hops = os.readlink(here), hops + 1
                steps.extendleft(reversed(target.split("/")))
                here = "/" if target.startswith("/") else above
    return here


def mount_at(path: str) -> Mount | None:
    path = resolved(path)
    return next((mount for mount in reversed(mounts()) if mount.mountpoint == path), None)


def is_decrypted(path: str) -> bool:
    """Whether it lies in a mount that decrypts."""
    real = os.path.realpath(path)
    return any(is_within(real, mount.mountpoint) and mount.decrypts() for mount in mounts())


def being_written(path: str) -> str | None:
    """The mount point where the file at this real path is open for writing, as far as we may ask."""
    for mount in mounts():
        if mount.is_read_only or not is_within(path, os.path.dirname(mount.source)):
            continue
        top = mount.source if os.path.isdir(mount.source) else os.path.dirname(mount.source)
        deadline = time.monotonic() + RELEASE_PATIENCE
        while mount.is_writing(os.path.relpath(path, top)):
            if time.monotonic() > deadline:
                return mount.mountpoint
            time.sleep(0.02)
    return None


def detach(mountpoint: str, *, lazily: bool = False) -> None:
    command = [FUSERMOUNT, "-uz" if lazily else "-u", "--", mountpoint]
    result = subprocess.run(command, capture_output=True, check=False, env=os.environ | {"LC_ALL": "C"})
    if result.returncode:
        reason = os.fsdecode(result.stderr).strip().rpartition(": ")[2]
        raise OSError(errno.EBUSY if "busy" in reason else errno.EPERM, reason)


@contextmanager
def awaited(pid: int) -> Iterator[Callable[[float | None], object]]:
    """Yield a function that waits for the process to end, for at most so many seconds."""
    try:
        process = pidfd_open(pid)
    except OSError:  # it is gone already, or lives in another namespace
        yield lambda timeout: None
        return
    try:
        yield lambda timeout: select.select([process], [], [], timeout)
    finally:
        os.close(process)


def filesystem_name(source: str) -> str:
    """The source's path in the form that a mount option can carry: ASCII, with no comma or backslash."""
    return quote(os.fsencode(source), safe="/ +@:")


def _paths_in_use(process: Path) -> list[str]:
    paths = []
    for link in [process / "cwd", process / "root", process / "exe", *(process / "fd").iterdir()]:
        with suppress(OSError):
            paths.append(os.readlink(link))
    maps = os.fsdecode((process / "maps").read_bytes()).splitlines()
    return paths + [line.split(maxsplit=5)[-1] for line in maps]
