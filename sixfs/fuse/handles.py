"""The open files, and keeping what the kernel has cached of them true."""

import itertools
import os
import time
from contextlib import suppress
from dataclasses import dataclass

import pyfuse3
from pyfuse3 import FileInfo

from sixfs.fuse.calls import call, on_worker
from sixfs.fuse.inodes import Inode, Pages
from sixfs.tree.nodes import FileNode


@dataclass(slots=True)
class Handle:
    node: FileNode
    inode: Inode
    is_writable: bool
    has_emptied: bool


class Handles(dict[int, Handle]):
    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self.last_used = time.monotonic()

    def new_number(self) -> int:
        self.last_used = time.monotonic()
        return next(self._numbers)

    def add(self, node: FileNode, inode: Inode, flags: int) -> FileInfo:
        number, inode.pages = self.new_number(), Pages.OPENS
        self[number] = Handle(node, inode, flags & os.O_ACCMODE != os.O_RDONLY, bool(flags & os.O_TRUNC))
        return FileInfo(fh=number, keep_cache=inode.is_cache_good)

    def remove(self, number: int) -> Handle:
        self.last_used = time.monotonic()
        return self.pop(number)


async def drop_pages(node: FileNode) -> None:
    """Drop the kernel's cached pages of a file. That also makes it send the writes that it holds back."""
    with suppress(OSError):  # it may have forgotten the inode meanwhile
        await on_worker(pyfuse3.invalidate_inode, node.inode)


def drop_name(node: FileNode) -> None:
    """Make the kernel look the name up again, soon."""
    if node.parent and node.parent.inode:
        pyfuse3.invalidate_entry_async(node.parent.inode, os.fsencode(node.shown_name), ignore_enoent=True)


async def announce_growth(node: FileNode, inode: Inode) -> None:
    """The only way to raise a size that the kernel has cached is to hand it the new last byte."""
    size = (await call(node.attributes)).size
    if size > inode.size:
        last = bytes(await call(node.read, size - 1, 1))
        await drop_pages(node)
        with suppress(OSError):
            await on_worker(pyfuse3.notify_store, node.inode, size - 1, last)
        inode.size = max(size, inode.size)
