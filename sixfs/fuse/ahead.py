"""Reads small files ahead of a program that opens one after another, as `grep -r` and `cp -r` do.

Their content is handed to the kernel's cache, which spares each a request. An archive's next members are
decoded in one go. A SAFE file is decrypted only once it is open. Every open is still checked in full.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import pyfuse3

from formats.blocking import WouldBlock
from sixfs.fuse.calls import inline
from sixfs.fuse.inodes import Inode, Inodes, Pages
from sixfs.tree.nodes import FileNode

LARGEST_FILE = 128 << 10
FEWEST, MOST = 6, 32
"""How many files one go takes."""
PAUSE = 0.1
"""After this many seconds with no open, the run is over."""


class ReadAhead:
    """An open earns the reading of one file, and of two if it was foreseen. So little is read in vain."""

    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._earned = 0
        self._last_open = 0.0

    def before_open(self, inode: Inode) -> None:
        """A file is about to be opened for the first time, and only for reading."""
        earned = self._earned if time.monotonic() < self._last_open + PAUSE else 0
        self._earned = min(MOST, earned + (2 if inode.pages is Pages.READ_AHEAD else 1))
        if self._earned >= FEWEST and _is_wanted(inode):
            _quietly(self._read_from, inode)

    def after_open(self, inode: Inode) -> None:
        """A file that could not be read before it was open can still be spared its request."""
        if self._earned >= FEWEST and _is_wanted(inode):
            _quietly(_read_open_file, inode)
        self._last_open = time.monotonic()

    def _read_from(self, first: Inode) -> None:
        inode: Inode | None = first
        for _ in range(2 * MOST):
            if inode is None or not self._earned:
                return
            if _is_wanted(inode):
                content = cast(FileNode, inode.node).whole_content()
                if content is None:
                    return
                _store(inode, content)
                self._earned -= 1
            inode = self._inodes.get(inode.next_file)


def _is_wanted(inode: Inode) -> bool:
    return inode.pages is Pages.NONE and 0 < inode.size <= LARGEST_FILE


def _read_open_file(inode: Inode) -> None:
    node = cast(FileNode, inode.node)
    if not node.grows:
        _store(inode, node.read(0, inode.size))


def _store(inode: Inode, content: bytes | bytearray | memoryview) -> None:
    """`notify_store` waits for a request that has locked a page, but a file that had no handle has none."""
    if len(content) == inode.size:
        pyfuse3.notify_store(inode.node.inode, 0, cast(bytes, content))
        inode.pages = Pages.READ_AHEAD


def _quietly(read: Callable[[Inode], None], inode: Inode) -> None:
    """What is slow or fails is left to the program's own request, which reports it."""
    with suppress(WouldBlock, Exception):
        inline(read, inode)
