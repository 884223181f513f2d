"""Works ahead of a program that opens one small file after another, as `grep -r` and `cp -r` do.

Each file's content is handed to the kernel's cache, which spares it a request. And while the program is busy
with one file, the next is made ready: an archive's member is decoded, and a SAFE file's LOCK is opened. A
SAFE file is decrypted only once it is open. Every open is still checked in full.
"""

import stat
import time
from functools import partial
from typing import cast

import pyfuse3

from sixfs.fuse.calls import after_reply, attempt
from sixfs.fuse.inodes import Inode, Inodes, Pages

LARGEST_FILE = 128 << 10
SHORTEST_RUN = 6
"""This many opens in a row make a run."""
PAUSE = 0.1
"""After this many seconds with no open, the run is over."""


class ReadAhead:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._run = 0
        self._last_open = 0.0

    def opened(self, inode: Inode) -> None:
        """A file was opened for the first time, and only for reading. The kernel has not been told yet."""
        now = time.monotonic()
        self._run = self._run + 1 if now < self._last_open + PAUSE else 1
        self._last_open = now
        if self._run >= SHORTEST_RUN:
            if _is_wanted(inode):
                attempt(_read_open_file, inode)
            if following := self._inodes.get(inode.next_file):
                after_reply(partial(_prepare, following))


def _is_wanted(inode: Inode) -> bool:
    is_small = 0 < inode.size <= LARGEST_FILE
    return is_small and inode.pages is Pages.NONE and stat.S_ISREG(inode.entry.stat.mode)


def _read_open_file(inode: Inode) -> None:
    file = inode.entry.file
    if file and file.opened and not file.opened.grows:
        _store(inode, file.read(0, inode.size))


def _prepare(inode: Inode) -> None:
    entry = inode.entry
    if _is_wanted(inode) and (content := entry.store.prefetch(entry)):
        _store(inode, content)


def _store(inode: Inode, content: bytes | bytearray | memoryview) -> None:
    """`notify_store` waits for a request that has locked a page, but a file that had no handle has none."""
    if len(content) == inode.size:
        pyfuse3.notify_store(inode.entry.inode, 0, cast(bytes, content))
        inode.pages = Pages.READ_AHEAD
