"""The open files, and keeping what the kernel has cached of them true."""

import itertools
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pyfuse3
import trio
from pyfuse3 import FileInfo

from sixfs.fuse.calls import call, on_worker
from sixfs.fuse.holders import Holders
from sixfs.fuse.inodes import Inode, Pages
from sixfs.vfs.entries import Entry
from sixfs.vfs.files import OpenFile, Writer

STRAGGLERS = 0.002
"""The kernel holds releases back while many are unanswered. The next ones come within this many seconds."""


@dataclass(slots=True)
class Handle:
    file: OpenFile
    inode: Inode
    flags: int
    is_writable: bool
    has_created: bool
    """It has made the file, which has not been synced through it or renamed since."""


class Handles(dict[int, Handle]):
    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._rewrites: dict[OpenFile, tuple[Handle, Holders]] = {}  # by whom each file was emptied last
        self._releases: set[trio.Event] = set()
        self.last_used = time.monotonic()

    def new_number(self) -> int:
        self.last_used = time.monotonic()
        return next(self._numbers)

    def add(self, file: OpenFile, inode: Inode, flags: int, *, is_new: bool = False) -> FileInfo:
        number, inode.pages = next(self._numbers), Pages.OPENS
        self[number] = Handle(file, inode, flags, is_new or flags & os.O_ACCMODE != os.O_RDONLY, is_new)
        return FileInfo(fh=number, keep_cache=inode.is_cache_good)

    def remove(self, number: int) -> Handle:
        self.last_used = time.monotonic()
        return self.pop(number)

    def emptied(self, number: int, process: int) -> None:
        """The file is being rewritten through this handle, until its last descriptor is closed."""
        handle = self[number]
        self._rewrites[handle.file] = handle, Holders.of(process)

    def end_rewrite(self, handle: Handle) -> bool:
        """The handle has been released. Return whether it is the one that emptied its file."""
        rewrite = self._rewrites.get(handle.file)
        if is_rewriter := rewrite is not None and rewrite[0] is handle:
            del self._rewrites[handle.file]
        return is_rewriter

    async def is_still_rewritten(self, file: OpenFile) -> bool:
        """Whether the program that emptied the file, or one that it started, has it open."""
        rewrite = self._rewrites.get(file) if file.is_being_rewritten else None
        return rewrite is not None and await rewrite[1].still_write(file.entry.path, file.entry.inode)

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """The block saves a file whose `close` has returned already."""
        self._releases.add(done := trio.Event())
        try:
            yield
        finally:
            self._releases.remove(done)
            done.set()

    async def wait_for_releases(self) -> None:
        """A file that was closed before a sync must be in it."""
        writers = {number for number, handle in self.items() if handle.is_writable}
        has_more = bool(self._releases)
        while has_more:
            for done in list(self._releases):
                await done.wait()
            if writers:
                await trio.sleep(STRAGGLERS)
            has_more, writers = not writers <= self.keys(), writers & self.keys()

    def writers(self) -> dict[OpenFile, list[Writer]]:
        found = defaultdict(list)
        for handle in list(self.values()):
            if handle.is_writable:
                reads, appends = handle.flags & os.O_ACCMODE != os.O_WRONLY, bool(handle.flags & os.O_APPEND)
                found[handle.file].append(Writer(reads, appends, handle.has_created))
        return found


async def drop_pages(entry: Entry) -> None:
    """Drop the kernel's cached pages of a file. That also makes it send the writes that it holds back."""
    with suppress(OSError):  # it may have forgotten the inode meanwhile
        await on_worker(pyfuse3.invalidate_inode, entry.inode)


async def announce_growth(file: OpenFile, inode: Inode) -> None:
    """The only way to raise a size that the kernel has cached is to hand it the new last byte."""
    size = file.entry.stat.size or 0
    if size > inode.size:
        last = bytes(await call(file.read, size - 1, 1))
        await drop_pages(file.entry)
        with suppress(OSError):
            await on_worker(pyfuse3.notify_store, file.entry.inode, size - 1, last)
        inode.size, inode.has_own_times = max(size, inode.size), True
