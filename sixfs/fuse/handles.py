"""The open files, and keeping what the kernel has cached of them true."""

import itertools
import os
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import pyfuse3
from pyfuse3 import FileInfo

from sixfs.fuse.calls import call, on_worker
from sixfs.fuse.holders import Holders
from sixfs.fuse.inodes import Inode, Pages
from sixfs.tree.nodes import FileNode, Writer


@dataclass(slots=True)
class Handle:
    node: FileNode
    inode: Inode
    flags: int
    is_writable: bool
    has_created: bool
    """It has made the file, which has not been synced through it or renamed since."""


class Handles(dict[int, Handle]):
    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._rewrites: dict[FileNode, tuple[Handle, Holders]] = {}  # by whom each file was emptied last
        self.last_used = time.monotonic()

    def new_number(self) -> int:
        self.last_used = time.monotonic()
        return next(self._numbers)

    def add(self, node: FileNode, inode: Inode, flags: int, *, is_new: bool = False) -> FileInfo:
        number, inode.pages = self.new_number(), Pages.OPENS
        self[number] = Handle(node, inode, flags, is_new or flags & os.O_ACCMODE != os.O_RDONLY, is_new)
        return FileInfo(fh=number, keep_cache=inode.is_cache_good)

    def remove(self, number: int) -> Handle:
        self.last_used = time.monotonic()
        return self.pop(number)

    def emptied(self, number: int, process: int) -> None:
        """The file is being rewritten through this handle, until its last descriptor is closed."""
        handle = self[number]
        self._rewrites[handle.node] = handle, Holders.of(process)

    def end_rewrite(self, handle: Handle) -> bool:
        """The handle has been released. Return whether it is the one that emptied its file."""
        rewrite = self._rewrites.get(handle.node)
        if is_rewriter := rewrite is not None and rewrite[0] is handle:
            del self._rewrites[handle.node]
        return is_rewriter

    async def is_still_rewritten(self, node: FileNode) -> bool:
        """Whether the program that emptied the file, or one that it started, has it open."""
        rewrite = self._rewrites.get(node) if node.is_being_rewritten else None
        return rewrite is not None and await rewrite[1].still_write(node.path, node.inode)

    def writers(self) -> dict[FileNode, list[Writer]]:
        found = defaultdict(list)
        for handle in self.values():
            if handle.is_writable:
                reads, appends = handle.flags & os.O_ACCMODE != os.O_WRONLY, bool(handle.flags & os.O_APPEND)
                found[handle.node].append(Writer(reads, appends, handle.has_created))
        return found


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
