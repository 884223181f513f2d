"""The mounts that the kernel lists. To read this touches none of them."""

import os
import re
import select
import threading
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

TYPE = "sixfs"
_TABLE = "/proc/self/mountinfo"
_OCTAL = re.compile(rb"\\([0-3][0-7]{2})")


class Row(NamedTuple):
    """One sixfs mount."""

    source: str
    mountpoint: str
    is_read_only: bool
    device: str
    user: int


class TableWatch:
    """`poll(0)` is true once after each change of the table. One thread may call it at a time."""

    def __init__(self) -> None:
        self._table, changes = open(_TABLE, "rb", buffering=0), select.poll()  # noqa: SIM115
        changes.register(self._table, select.POLLPRI)
        self.poll, self.lock = changes.poll, threading.Lock()

    def __del__(self) -> None:
        self._table.close()


def rows() -> list[Row]:
    found = []
    for _, _, device, _, mountpoint, own, *_, kind, name, shared in _lines():
        if kind == f"fuse.{TYPE}":
            source, options = unquote(name, errors="surrogateescape"), f"{own},{shared}".split(",")
            user = next(int(one.removeprefix("user_id=")) for one in options if one.startswith("user_id="))
            found.append(Row(source, mountpoint, "ro" in options, device, user))
    return found


def mountpoints() -> list[str]:
    return [row.mountpoint for row in rows()]


def all_mountpoints() -> list[str]:
    """Return those of every type of filesystem."""
    return [fields[4] for fields in _lines()]


def device_at(mountpoint: str) -> str:
    return {row.mountpoint: row.device for row in rows()}.get(mountpoint, "")


def _lines() -> list[list[str]]:
    return [list(map(_unescaped, line.split(b" "))) for line in Path(_TABLE).read_bytes().splitlines()]


def _unescaped(field: bytes) -> str:
    return os.fsdecode(_OCTAL.sub(lambda match: bytes([int(match[1], 8)]), field))
