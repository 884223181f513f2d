"""Walks a tree on disk in a fixed order."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from formats.errors import LimitExceeded
from formats.paths import reachable
from formats.sixcy.placement import MAX_DEPTH
from formats.storage.folders import entries_below

SMALL_READ = 16 << 10


class Input(NamedTuple):
    """An entry on disk, and the name that it is to have in the archive."""

    path: str
    name: str
    status: os.stat_result
    is_top: bool = False

    def chunks(self, size: int) -> Iterator[bytes]:
        """What has become a symlink or a FIFO since it was listed is neither followed nor waited for."""
        fd = os.open(
            reachable(self.path), os.O_RDONLY | (0 if self.is_top else os.O_NOFOLLOW | os.O_NONBLOCK)
        )
        expected = self.status.st_size
        try:
            if 0 < expected < size and len(whole := _start_of(fd, expected + 1)) == expected:
                yield whole  # it ended where it said that it would
            else:
                yield from full_chunks(partial(os.read, fd), size, self.path, expected)
        finally:
            os.close(fd)


def _start_of(fd: int, length: int) -> bytes:
    try:
        return os.pread(fd, length, 0)
    except OSError:  # `full_chunks` will meet it too, and name the file
        return b""


def full_chunks(read: Callable[[int], bytes], size: int, name: object, expected: int = 0) -> Iterator[bytes]:
    """Full chunks but for the last, however little a read gives. A small file needs no large buffer."""
    missing, most = 0, max(expected, SMALL_READ) if expected else size
    while not missing:
        parts, missing = [], size
        try:
            while missing and (part := read(min(missing, most))):
                parts.append(part)
                missing -= len(part)
        except OSError as error:  # or it would pass for a fault of the archive
            error.filename = name
            raise
        if parts:
            yield b"".join(parts)


def walk(path: str, name: str, exclude: Iterable[os.stat_result] = ()) -> Iterator[Input]:
    """`path`, and all below it by name, a folder before its content. Only `path` is followed if a symlink."""
    status = os.stat(path)
    if not name and not stat.S_ISDIR(status.st_mode):
        name = os.path.basename(path)
    excluded = {(one.st_dev, one.st_ino) for one in exclude}
    if (status.st_dev, status.st_ino) in excluded:
        return
    yield Input(path, name, status, is_top=True)
    if stat.S_ISDIR(status.st_mode):
        prefix = f"{name}/" if name else ""
        for one in entries_below(path, lambda one: (one.status.st_dev, one.status.st_ino) in excluded):
            if (prefix + one.below).count("/") + one.is_folder > MAX_DEPTH:
                raise LimitExceeded(
                    f"{path} has folders deeper than {MAX_DEPTH}, which is an archive's limit"
                )
            yield Input(one.path, prefix + one.below, one.status)
