"""The sixfs mounts that the kernel lists."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

TYPE = "sixfs"


def entries() -> Iterator[tuple[str, str, bool]]:
    """Yield each mount's source and mount point, and whether it is read-only."""
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        name, mountpoint, kind, options = map(_unescaped, line.split(b" ")[:4])
        if kind == f"fuse.{TYPE}":
            yield unquote(name, errors="surrogateescape"), mountpoint, "ro" in options.split(",")


def mountpoints() -> list[str]:
    return [mountpoint for _, mountpoint, _ in entries()]


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))
