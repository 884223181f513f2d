"""The entries that the kernel knows, by number, each with a ready reply. Only the loop changes these."""

import errno
import itertools
import stat
from enum import Enum, auto

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError

from sixfs.vfs.entries import FRESH, Entry, Stat
from sixfs.vfs.numbering import derived

BRIEF = 1.0
"""For how many seconds the kernel may trust a name or an attribute that no watch looks after."""
FOR_GOOD = 1e9
BLOCK_SIZE = 128 << 10

ABSENT = EntryAttributes()
"""As its number is 0, the kernel keeps it as a miss."""
ABSENT.entry_timeout = FOR_GOOD


class Pages(Enum):
    """Where the kernel's pages of a file may have come from."""

    NONE = auto()
    READ_AHEAD = auto()
    OPENS = auto()


class Inode:
    __slots__ = (
        *("entry", "lookups", "stat", "reply", "next_file"),
        *("size", "pages", "is_cache_good", "has_own_times"),
    )

    def __init__(self, entry: Entry) -> None:
        self.entry, self.lookups, self.is_cache_good, self.pages = entry, 0, True, Pages.NONE
        self.size = entry.stat.size or 0
        """The size that the kernel was told. With the writeback cache, it never asks again."""
        self.has_own_times = False
        """Whether the file has changed since. With that cache, the kernel then shows times of its own."""
        self.next_file = 0
        """The number of the file that followed it in a listing."""
        self.stat: Stat | None = None
        """What `reply` was made from, if that holds for good."""
        self.reply: EntryAttributes


class Inodes(dict[int, Inode]):
    most = 200_000
    """A listing adds none beyond so many. From three quarters on, the kernel has to give up the oldest."""

    def __init__(self, root: Entry) -> None:
        root.inode = pyfuse3.ROOT_INODE
        self[root.inode] = Inode(root)
        self._numbers = itertools.count(pyfuse3.ROOT_INODE + 1)

    def __missing__(self, number: int) -> Inode:
        raise FUSEError(errno.ESTALE)

    def remember(self, entry: Entry, lookups: int = 1) -> EntryAttributes:
        """Return the reply for an entry. One that tells the kernel of a name counts as a lookup."""
        attributes = entry.stat
        if attributes.size is None:
            return self.placeholder(attributes)
        if not entry.inode:
            entry.inode = self._free_number(entry)
            self[entry.inode] = Inode(entry)
        inode, is_fresh = self[entry.inode], entry.trust is FRESH
        inode.lookups += lookups
        if not (is_fresh and inode.stat is attributes):
            inode.reply = _reply(entry.inode, attributes, FOR_GOOD if is_fresh else BRIEF)
            inode.stat = attributes if is_fresh else None
        return inode.reply

    def placeholder(self, attributes: Stat) -> EntryAttributes:
        """Reply with a throw-away inode number, so that the made-up size is gone after the next lookup."""
        return _reply(next(self._numbers), attributes, 0)

    def forget(self, number: int, lookups: int) -> None:
        inode = self.get(number)
        if inode and number != pyfuse3.ROOT_INODE:
            inode.lookups -= lookups
            if inode.lookups <= 0:
                entry = self.pop(number).entry
                entry.inode = 0
                if entry.file and not (entry.file.users or entry.pins):
                    entry.file = None  # the two refer to each other

    def _free_number(self, entry: Entry) -> int:
        """Return the entry's own number, unless the kernel still knows an older version by it."""
        number = entry.number or next(self._numbers)
        while number in self:
            number = derived(number, b"")
        return number


def _reply(number: int, attributes: Stat, timeout: float) -> EntryAttributes:
    reply = EntryAttributes()
    mode, size, reply.st_uid, reply.st_gid, *times, reply.st_nlink, reply.st_rdev = attributes
    reply.st_atime_ns, reply.st_mtime_ns, reply.st_ctime_ns = times
    reply.st_ino, reply.entry_timeout, reply.attr_timeout = number, timeout, timeout
    reply.st_mode = mode | stat.S_IXUSR if number == pyfuse3.ROOT_INODE else mode  # for the status file
    reply.st_size, reply.st_blocks, reply.st_blksize = size or 0, -(-(size or 0) // 512), BLOCK_SIZE
    return reply
