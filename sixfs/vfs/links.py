"""Keeps a symlink in a writable mount from leading to the source, where a write would land unencrypted."""

import errno
import os
import re
import stat
from collections import deque
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from formats import FormatError
from formats.blocking import may_block
from sixfs import mount_table
from sixfs.paths import MAX_HOPS, is_within, upwards
from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.filesystem import Filesystem

_OF_A_PROCESS = re.compile(r"/proc/[0-9]+(/task/[0-9]+)?/(cwd|fd/[0-9]+)")
"""These lead to another place for each program that follows them."""


class SourceFolder(NamedTuple):
    """Folders are compared, and not only their paths, since a bind mount gives the source a second one."""

    path: str
    status: os.stat_result
    above: list[os.stat_result]

    @classmethod
    def at(cls, path: str) -> "SourceFolder":
        """Call this before mounting, as the mount may come to lie over it."""
        status, *above = map(os.stat, upwards(path))
        return cls(path, status, above)


class LinkGuard:
    """The kernel asks for a link's target each time that it follows it, and each time it is checked."""

    def __init__(self, fs: Filesystem, mountpoint: str, source: SourceFolder) -> None:
        self._fs, self._mountpoint, self._source = fs, mountpoint, source

    def target(self, link: Entry) -> str:
        self.check(link.folder, target := link.store.readlink(link))
        return target

    def check(self, folder: Entry, target: str) -> None:
        if self._leads_into_source(os.path.join(self._mountpoint, folder.path).rstrip("/"), target):
            raise Refused(
                errno.EACCES,
                "a symlink into the source or above it is refused, as a write there would not be encrypted",
            )

    def _leads_into_source(self, here: str, target: str) -> bool:
        """Follow the target as the kernel would. To touch our own mount's path would be a deadlock."""
        steps, hops = deque(target.split("/")), 0
        here = "/" if target.startswith("/") else here
        while steps and hops <= MAX_HOPS:
            path = os.path.normpath(os.path.join(here, step := steps.popleft()))
            if step in ("", ".", ".."):
                further = None
            elif is_within(path, self._mountpoint):
                further = self._target_in_mount(path) if steps else None  # the last one gets its own check
            elif _OF_A_PROCESS.fullmatch(path):
                return bool(steps) or step == "cwd"
            else:
                further = _target_on_disk(path)
            if further is None:
                here = path
            else:
                steps.extendleft(reversed(further.split("/")))
                here, hops = "/" if further.startswith("/") else here, hops + 1
        return not is_within(here, self._mountpoint) and self._reaches_source(here)

    def _target_in_mount(self, path: str) -> str | None:
        entry: Entry | None = self._fs.root
        with suppress(OSError, FormatError):
            for name in filter(None, path[len(self._mountpoint) :].split("/")):
                entry = self._fs.lookup(entry, name) if entry and entry.dentries else None
            return entry.store.readlink(entry) if entry and stat.S_ISLNK(entry.stat.mode) else None
        return None

    def _reaches_source(self, path: str) -> bool:
        source = self._source
        if is_within(source.path, path):
            return True
        if not _is_in_a_mount(path):
            for folder in upwards(path):
                with suppress(OSError):
                    barred = [source.status, *source.above] if folder == path else [source.status]
                    if any(map(partial(os.path.samestat, os.lstat(folder)), barred)):
                        return True
        return False


def _target_on_disk(path: str) -> str | None:
    """Another mount shows its source's links, and is not asked, since it may be waiting for this one."""
    for source, mountpoint, *_ in mount_table.rows():
        if is_within(path, mountpoint):
            path = source + path[len(mountpoint) :]
    with suppress(OSError):
        return None if _is_in_a_mount(path) else os.readlink(path)
    return None


def _is_in_a_mount(path: str) -> bool:
    may_block()  # the path may be on any filesystem
    return any(is_within(path, mountpoint) for mountpoint in mount_table.mountpoints())
