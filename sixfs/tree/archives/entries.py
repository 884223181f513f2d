"""What the nodes of a writable archive have in common, and its symlinks."""

import os
import stat

from formats.sixcy.editing.entries import Entry
from sixfs.tree.archives.state import ArchiveMount
from sixfs.tree.nodes import Attributes, Changes, FolderNode, LinkNode, Node, owned


class EntryNode(Node):
    def __init__(self, mount: ArchiveMount, entry: Entry, parent: FolderNode | None, number: int) -> None:
        self.mount, self.entry, self.number = mount, entry, number
        self.parent, self.shown_name = parent, entry.name

    def change(self, changes: Changes) -> None:
        """An archive keeps no owners and no access times. Setting them does nothing, so `cp -a` works."""
        if changes.mode is not None or changes.mtime_ns is not None:
            with self.mount.lock:
                self.mount.tree.change(self.entry, changes.mode, changes.mtime_ns)

    def moving(self) -> None:
        """It is about to be renamed over another entry. The caller holds the lock."""
        return

    def removed(self) -> None:
        """It has been deleted or replaced. The caller holds the lock."""
        self.mount.forget(self.entry)

    def _attributes(self, mode: int, size: int, mtime_ns: int) -> Attributes:
        attributes = owned(mode, size, mtime_ns)
        if self.entry.is_removed:
            attributes.links = 0
        return attributes


class ArchiveLink(EntryNode, LinkNode):
    def attributes(self) -> Attributes:
        size = len(os.fsencode(self.entry.target))
        return self._attributes(stat.S_IFLNK | 0o777, size, self.entry.mtime_ns)

    def target(self) -> str:
        return self.entry.target
