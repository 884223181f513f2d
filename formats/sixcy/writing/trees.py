"""Walks a tree on disk in a fixed order."""

import os
import stat
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple


class Entry(NamedTuple):
    path: str
    name: str
    status: os.stat_result
    is_top: bool = False

    def open(self) -> BinaryIO:
        """What has become a symlink or a FIFO since it was listed is neither followed nor waited for."""
        extra = 0 if self.is_top else os.O_NOFOLLOW | os.O_NONBLOCK
        return open(self.path, "rb", buffering=0, opener=lambda path, flags: os.open(path, flags | extra))


def walk(path: str, name: str) -> Iterator[Entry]:
    """`path`, and all below it by name, a folder before its content. Only `path` is followed if a symlink."""
    status = os.stat(path)
    if not name and not stat.S_ISDIR(status.st_mode):
        name = os.path.basename(path)
    waiting = [Entry(path, name, status, is_top=True)]
    while waiting:
        yield (entry := waiting.pop())
        if stat.S_ISDIR(entry.status.st_mode):
            prefix = f"{entry.name}/" if entry.name else ""
            for child in sorted(os.listdir(entry.path), reverse=True):
                child_path = os.path.join(entry.path, child)
                waiting.append(Entry(child_path, prefix + child, os.lstat(child_path)))
