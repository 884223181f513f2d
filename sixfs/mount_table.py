"""The sixfs mounts that the kernel lists."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

TYPE = "sixfs"


def entries() -> Iterator[tuple[str, str, bool]]:
    """Yield each mount's source and mount point, and whether it is read-only."""
    for source, mountpoint, options in _rows():
        yield source, mountpoint, "ro" in options


def mountpoints() -> list[str]:
    return [mountpoint for _, mountpoint, _ in entries()]


def mountpoints_of(user: int) -> list[str]:
    """Where this user has mounted something, whoever else may enter it."""
    return [mountpoint for _, mountpoint, options in _rows() if f"user_id={user}" in options]


def _rows() -> Iterator[tuple[str, str, list[str]]]:
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        name, mountpoint, kind, options = map(_unescaped, line.split(b" ")[:4])
        if kind == f"fuse.{TYPE}":
            yield unquote(name, errors="surrogateescape"), mountpoint, options.split(",")


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))
