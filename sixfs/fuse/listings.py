"""An open folder, and its entries as replies to readdirplus."""

import os
import stat
from collections.abc import Callable

import pyfuse3

from formats import FormatError
from formats.blocking import WouldBlock
from sixfs.fuse.calls import call, inline, on_worker
from sixfs.fuse.inodes import Inode, Inodes, entry
from sixfs.tree.nodes import Attributes, Entry, FolderNode, Node, Stale

DOTS = 2
"""`.` and `..` come first, and count as no lookup."""


class Listing:
    def __init__(
        self, folder: FolderNode, inodes: Inodes, report: Callable[[Exception, Node, str], object]
    ) -> None:
        self.folder = folder
        self._inodes, self._report = inodes, report
        self._entries: list[Entry] = []
        self._next = 0
        self._last_file: Inode | None = None

    async def reply(self, start: int, token: pyfuse3.ReaddirToken) -> None:
        """Add the entries from `start` on, for as long as there is room. Only a slow one leaves the loop."""
        folder, self._next = self.folder, start
        if start == 0:
            dots: list[Entry] = [(".", lambda: folder), ("..", lambda: folder.parent or folder)]
            self._entries = [*dots, *await call(folder.entries)]
        while self._next < len(self._entries):
            try:
                return inline(self._add_all, token)
            except WouldBlock:
                pass
            if not self._add(await on_worker(self._find), token):
                return None

    def _add_all(self, token: pyfuse3.ReaddirToken) -> None:
        count = len(self._entries)
        while self._next < count and self._add(self._find(), token):
            pass

    def _find(self) -> tuple[Node, Attributes] | None:
        name, find = self._entries[self._next]
        try:
            node = find()
            return (node, node.listed_attributes()) if node else None
        except (Stale, FileNotFoundError):
            return None
        except (OSError, FormatError) as error:  # it is still listed, and fails when it is used
            self._report(error, self.folder, name)
            return self.folder, Attributes(stat.S_IFREG, 0, 0, 0, 0, 0, 0, is_exact=False)

    def _add(self, found: tuple[Node, Attributes] | None, token: pyfuse3.ReaddirToken) -> bool:
        """Return whether there was room. The kernel sends one request at a time for an open folder."""
        index = self._next
        if found:
            node, attributes = found
            counts = index >= DOTS
            reply = self._inodes.remember(node, attributes) if counts else entry(node.inode or 1, attributes)
            if not pyfuse3.readdir_reply(token, os.fsencode(self._entries[index][0]), reply, index + 1):
                self._inodes.forget(reply.st_ino, counts)
                return False
            if stat.S_ISREG(attributes.mode) and attributes.is_exact:
                if self._last_file:
                    self._last_file.next_file = node.inode
                self._last_file = self._inodes[node.inode]
        self._next = index + 1
        return True
