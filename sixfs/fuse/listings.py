"""An open folder, and its entries as replies to readdirplus."""

import stat
from collections.abc import Callable

import pyfuse3

from formats import FormatError
from formats.blocking import WouldBlock
from sixfs.fuse.calls import ENCODING, call, inline, on_worker
from sixfs.fuse.inodes import Inode, Inodes
from sixfs.vfs.entries import FRESH, Entry, Refused, Stale, Stat
from sixfs.vfs.filesystem import Filesystem

DOTS = b".", b".."
"""These come first, and count as no lookup."""
_UNKNOWN = Stat(stat.S_IFREG, None, 0, 0, 0, 0, 0)


class Listing:
    """The kernel sends one request at a time for an open folder."""

    __slots__ = ("_fs", "_inodes", "_last_file", "_names", "_next", "_report", "folder")

    def __init__(
        self, fs: Filesystem, folder: Entry, inodes: Inodes, report: Callable[[Exception, Entry, str], object]
    ) -> None:
        self.folder, self._fs, self._inodes, self._report = folder, fs, inodes, report
        self._names: list[str] = []
        self._last_file: Inode | None = None

    async def reply(self, start: int, token: pyfuse3.ReaddirToken) -> None:
        """Add the entries from `start` on, for as long as there is room. Only a slow one leaves the loop."""
        folder = self.folder
        if start == 0:
            self._names = await call(self._fs.listing, folder)
        for index in range(start, len(DOTS)):
            entry = folder.folder if index and folder.name and folder.folder.inode else folder
            pyfuse3.readdir_reply(token, DOTS[index], self._inodes.remember(entry, 0), index + 1)
        self._next = max(start - len(DOTS), 0)
        while self._next < len(self._names):
            try:
                return inline(self._add_all, token)
            except WouldBlock:
                pass
            if not self._add(await on_worker(self._find, self._names[self._next]), token):
                return None

    def _add_all(self, token: pyfuse3.ReaddirToken) -> None:
        names, known = self._names, self.folder.dentries.children.get
        while self._next < len(names):
            entry = known(name := names[self._next])
            if not self._add(entry if entry and entry.trust is FRESH else self._find(name), token):
                return

    def _find(self, name: str) -> Entry | None:
        try:
            return self._fs.lookup(self.folder, name, True)
        except (Stale, FileNotFoundError):
            return None
        except (OSError, FormatError) as error:  # unless it is refused, it is listed, and fails when used
            self._report(error, self.folder, name)
            return None if isinstance(error, Refused) else Entry(self.folder, name, _UNKNOWN, None, None)

    def _add(self, entry: Entry | None, token: pyfuse3.ReaddirToken) -> bool:
        """Return whether there was room."""
        index, inodes = self._next, self._inodes
        if entry:
            inode = inodes.get(entry.inode)
            if inode and inode.stat is entry.stat and entry.trust is FRESH:
                inode.lookups += 1
                reply = inode.reply
            elif not inode and len(inodes) >= inodes.most:  # the kernel forgets nothing in a folder it lists
                reply = inodes.placeholder(entry.stat)
            else:
                reply = inodes.remember(entry)
                if not entry.dentries and (inode := inodes.get(entry.inode)):
                    if self._last_file:
                        self._last_file.next_file = entry.inode
                    self._last_file = inode
            name = self._names[index].encode(ENCODING, "surrogateescape")
            if not pyfuse3.readdir_reply(token, name, reply, index + 1 + len(DOTS)):
                inodes.forget(reply.st_ino, 1)
                return False
        self._next = index + 1
        return True
