"""The nodes that the kernel knows, by number. Only the event loop comes here."""

import errno
import itertools
from dataclasses import dataclass
from enum import Enum, auto

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError

from sixfs.tree.inode_numbers import derived
from sixfs.tree.nodes import Attributes, Node

TIMEOUT = 1.0
"""For how long the kernel may trust a name or an attribute, since others can change the source."""
BLOCK_SIZE = 128 << 10


class Pages(Enum):
    """Where the kernel's pages of a file may have come from."""

    NONE = auto()
    READ_AHEAD = auto()
    OPENS = auto()


@dataclass(slots=True)
class Inode:
    node: Node
    lookups: int
    size: int
    """The size that the kernel was told. With the writeback cache, it never asks again."""
    is_cache_good: bool = True
    pages: Pages = Pages.NONE
    next_file: int = 0
    """The number of the file that followed it in a listing."""


class Inodes:
    def __init__(self, root: Node) -> None:
        root.inode = pyfuse3.ROOT_INODE
        self._known = {root.inode: Inode(root, 1, 0)}
        self._numbers = itertools.count(pyfuse3.ROOT_INODE + 1)

    def __len__(self) -> int:
        return len(self._known)

    def __getitem__(self, number: int) -> Inode:
        try:
            return self._known[number]
        except KeyError:
            raise FUSEError(errno.ESTALE) from None

    def get(self, number: int) -> Inode | None:
        return self._known.get(number)

    def remember(self, node: Node, attributes: Attributes) -> EntryAttributes:
        """The reply that counts as one lookup of `node`."""
        if not attributes.is_exact:
            return self._placeholder(attributes)
        if not node.inode:
            node.inode = self._free_number(node)
            self._known[node.inode] = Inode(node, 0, attributes.size)
        self._known[node.inode].lookups += 1
        return entry(node.inode, attributes)

    def forget(self, number: int, lookups: int) -> None:
        inode = self._known.get(number)
        if inode and number != pyfuse3.ROOT_INODE:
            inode.lookups -= lookups
            if inode.lookups <= 0:
                inode.node.inode = 0
                del self._known[number]

    def _free_number(self, node: Node) -> int:
        """The node's own number, unless the kernel still knows another node by it, as an older version."""
        number = node.number or next(self._numbers)
        while number in self._known:
            number = derived(number, b"")
        return number

    def _placeholder(self, attributes: Attributes) -> EntryAttributes:
        """Reply with a throw-away inode number, so that the made-up size is gone after the next lookup."""
        reply = entry(next(self._numbers), attributes)
        reply.entry_timeout = reply.attr_timeout = 0
        return reply


def entry(number: int, attributes: Attributes) -> EntryAttributes:
    reply = EntryAttributes()
    reply.st_ino = number
    reply.entry_timeout = reply.attr_timeout = TIMEOUT
    reply.st_mode = attributes.mode
    reply.st_nlink = attributes.links
    reply.st_uid = attributes.uid
    reply.st_gid = attributes.gid
    reply.st_rdev = attributes.device
    reply.st_size = attributes.size
    reply.st_blksize = BLOCK_SIZE
    reply.st_blocks = -(-attributes.size // 512)
    reply.st_atime_ns = attributes.atime_ns
    reply.st_mtime_ns = attributes.mtime_ns
    reply.st_ctime_ns = attributes.ctime_ns
    return reply
