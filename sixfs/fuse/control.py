"""Finds, questions and detaches running mounts from outside their daemons. Nothing here needs libfuse."""

import errno
import json
import os
import re
import select
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from sixfs.fuse import status

TYPE = "sixfs"
FUSERMOUNT = "fusermount3"

_DEAD = (errno.ENOTCONN, errno.ECONNABORTED)


@dataclass(frozen=True)
class Mount:
    source: str
    mountpoint: str
    is_read_only: bool

    def report(self) -> dict[str, Any] | None:
        """Read the daemon's status file. The result is None if the daemon has died."""
        try:
            report: dict[str, Any] = json.loads(Path(self.mountpoint, status.NAME).read_bytes())
        except OSError as error:
            if error.errno in _DEAD:
                return None
            raise
        return report

    def users(self) -> list[str]:
        """The processes that keep it busy, as far as we may look into them."""
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if any(f"{path}/".startswith(f"{self.mountpoint}/") for path in _paths_in_use(process)):
                    name = os.fsdecode((process / "comm").read_bytes()).strip()
                    found.append(f"{name} (process {process.name})")
        return found


def mounts() -> list[Mount]:
    found = []
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        name, mountpoint, kind, options = map(_unescaped, line.split(b" ")[:4])
        if kind == f"fuse.{TYPE}":
            source = unquote(name, errors="surrogateescape")
            found.append(Mount(source, mountpoint, "ro" in options.split(",")))
    return found


def mount_at(path: str) -> Mount | None:
    path = os.path.realpath(path)
    return next((mount for mount in reversed(mounts()) if mount.mountpoint == path), None)


def detach(mountpoint: str, *, lazily: bool = False) -> None:
    command = [FUSERMOUNT, "-uz" if lazily else "-u", "--", mountpoint]
    result = subprocess.run(command, capture_output=True, check=False, env=os.environ | {"LC_ALL": "C"})
    if result.returncode:
        reason = os.fsdecode(result.stderr).strip().rpartition(": ")[2]
        raise OSError(errno.EBUSY if "busy" in reason else errno.EPERM, reason)


@contextmanager
def awaited(pid: int) -> Iterator[None]:
    """If the block ends well, wait for the process to end."""
    try:
        process = os.pidfd_open(pid)
    except OSError:  # it is gone already, or lives in another namespace
        yield
        return
    try:
        yield
        select.select([process], [], [])
    finally:
        os.close(process)


def filesystem_name(source: str) -> str:
    """The source's path in the form that a mount option can carry: ASCII, with no comma or backslash."""
    return quote(os.fsencode(source), safe="/ +@:")


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))


def _paths_in_use(process: Path) -> list[str]:
    paths = []
    for link in [process / "cwd", process / "root", process / "exe", *(process / "fd").iterdir()]:
        with suppress(OSError):
            paths.append(os.readlink(link))
    maps = os.fsdecode((process / "maps").read_bytes()).splitlines()
    return paths + [line.split(maxsplit=5)[-1] for line in maps]
