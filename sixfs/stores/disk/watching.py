"""Hears through inotify of every change to the folders that the mount has been asked about."""

import errno
import os
import threading
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from inotify_simple import INotify, flags

from sixfs import mount_table
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Changed

_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_MASK = _NAMES | flags.ATTRIB | flags.MODIFY | flags.CLOSE_WRITE | flags.EXCL_UNLINK | flags.ONLYDIR
"""A write through `mmap` is not reported, but the close that follows it is."""
_MOVES = int(flags.MOVED_FROM | flags.MOVED_TO)
_FOLDERS, _GONE, _OVERFLOW = int(flags.ISDIR), int(flags.IGNORED), int(flags.Q_OVERFLOW)


def _most_watches() -> int:
    """The user's other programs need watches too, so half of them are left."""
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/fs/inotify/max_user_watches").read_bytes()) // 2
    return 4096


class Watcher:
    """A folder is watched for as long as its entry lasts."""

    def __init__(self, root_fd: int, on_move: Callable[[], None]) -> None:
        """`on_move` hears that some path may lead to another folder now."""
        self._root_fd, self._on_move = root_fd, on_move
        self._inotify = INotify(nonblocking=True)
        self._reading = threading.Lock()  # so that whoever finds no event knows that all were passed on
        self._watches: dict[int, tuple[weakref.ref[Entry], Changed]] = {}
        self._most = _most_watches()
        self._mount_table, self._mounts = mount_table.TableWatch(), self._mounts_inside()
        self.fd: int = self._inotify.fileno()

    def close(self) -> None:
        self._watches.clear()
        self._inotify.close()

    def add(self, folder: Entry, fd: int, changed: Changed) -> None:
        if len(self._watches) >= self._most:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with self._reading:
            number = self._inotify.add_watch(f"/proc/self/fd/{fd}", _MASK)
            earlier = self._watches.get(number)
            self._watches[number] = weakref.ref(folder, partial(self._remove, number)), changed
        if earlier and (other := earlier[0]()) and other is not folder:  # it has moved, or has two paths
            earlier[1](other, None)

    def read(self) -> None:
        with self._reading:
            for number, mask, _, name in dict.fromkeys(self._inotify.read(0)):
                if mask & _OVERFLOW:
                    self._report(None)
                elif (watch := self._watches.get(number)) and (folder := watch[0]()):
                    if mask & _FOLDERS and mask & _MOVES:
                        self._on_move()
                    if mask & _GONE:
                        self._watches.pop(number, None)
                        watch[1](folder, None)
                    else:
                        watch[1](folder, name)

    def check_mounts(self) -> None:
        """No event tells that a filesystem has come to lie over an entry of the source, or has left it."""
        if self._mount_table.poll(0):
            before, self._mounts = self._mounts, self._mounts_inside()
            for folder, name in (before - self._mounts) + (self._mounts - before):
                self._report(name, folder)

    def _report(self, name: str | None, path: str | None = None) -> None:
        """Report a change in the folder at `path`, or else in every one."""
        self._on_move()
        for reference, changed in list(self._watches.values()):
            if (folder := reference()) and (path is None or path == folder.stored_path):
                changed(folder, name)

    def _mounts_inside(self) -> Counter[tuple[str, str]]:
        root = os.path.join(os.readlink(f"/proc/self/fd/{self._root_fd}"), "")
        inside = (path[len(root) :] for path in mount_table.all_mountpoints() if path.startswith(root))
        return Counter(map(os.path.split, inside))

    def _remove(self, number: int, reference: "weakref.ref[Entry]") -> None:
        if (watch := self._watches.get(number)) and watch[0] is reference:
            self._watches.pop(number, None)
            with suppress(OSError, ValueError):  # the folder has been deleted, or the mount has ended
                self._inotify.rm_watch(number)
