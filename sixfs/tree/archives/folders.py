"""A folder in a writable archive."""

import errno
import stat
import threading
from collections.abc import Sequence
from functools import partial
from typing import cast

from formats.errors import failure
from formats.sixcy.editing.entries import Entry as MemberEntry
from formats.sixcy.editing.entries import File, Folder
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.tree.archives.entries import ArchiveLink, EntryNode
from sixfs.tree.archives.files import ArchiveFile
from sixfs.tree.archives.state import ArchiveMount
from sixfs.tree.inode_numbers import derived
from sixfs.tree.nodes import Attributes, Caller, Entry, FileNode, FolderNode, Node, Refused

USUAL_MODE = 0o755

_making_nodes = threading.Lock()  # so that two lookups of one entry get one node


def archive_root(mount: ArchiveMount) -> FolderNode:
    uuid = mount.tree.archive.last_commit()[0].archive_uuid
    return ArchiveFolder(mount, mount.tree.root, None, derived(0, uuid))


class ArchiveFolder(EntryNode, FolderNode):
    entry: Folder

    def attributes(self) -> Attributes:
        mode = self.entry.mode
        return self._attributes(stat.S_IFDIR | (USUAL_MODE if mode is None else mode), 0, self.entry.mtime_ns)

    def lookup(self, name: str) -> Node | None:
        entry = self.entry.children.get(name)
        return self._node(entry) if entry else None

    def entries(self) -> Sequence[Entry]:
        return [(name, partial(self.lookup, name)) for name in list(self.entry.children)]

    def create(self, name: str, mode: int, caller: Caller) -> FileNode:
        with self.mount.lock:
            return cast(FileNode, self._node(self.mount.tree.add_file(self.entry, name, stat.S_IMODE(mode))))

    def make_folder(self, name: str, mode: int, caller: Caller) -> Node:
        with self.mount.lock:
            return self._node(self.mount.tree.add_folder(self.entry, name, stat.S_IMODE(mode)))

    def make_link(self, name: str, target: str, caller: Caller) -> Node:
        with self.mount.lock:
            return self._node(self.mount.tree.add_symlink(self.entry, name, target))

    def make_special(self, name: str, mode: int, device: int, caller: Caller) -> Node:
        raise Refused(errno.EPERM, "an archive holds no socket, FIFO or device")

    def remove(self, name: str) -> None:
        with self.mount.lock:
            node = self._child(name)
            self.mount.tree.remove(node.entry)
            node.removed()

    def rename(self, name: str, folder: FolderNode, new_name: str, flags: int) -> None:
        assert isinstance(folder, ArchiveFolder)
        if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
            raise failure(errno.EINVAL)
        with self.mount.lock:
            node, tree = self._child(name), self.mount.tree
            is_taken = new_name in folder.entry.children
            if is_taken and flags == RENAME_NOREPLACE:
                raise failure(errno.EEXIST)
            other = folder._child(new_name) if is_taken or flags == RENAME_EXCHANGE else None
            if other:
                node.moving()
            if other and flags == RENAME_EXCHANGE:
                other.moving()
                tree.exchange(node.entry, other.entry)
                other.parent, other.shown_name = self, name
            else:
                tree.move(node.entry, folder.entry, new_name)
                if other and other is not node:
                    other.removed()
            node.parent, node.shown_name = folder, new_name

    def sync(self) -> None:
        self.mount.commit()

    def _child(self, name: str) -> EntryNode:
        if (entry := self.entry.children.get(name)) is None:
            raise failure(errno.ENOENT)
        return self._node(entry)

    def _node(self, entry: MemberEntry) -> EntryNode:
        mount = self.mount
        with _making_nodes:
            if (node := mount.nodes.get(entry)) is None:
                number = mount.free_number(self.number, entry.name)
                if isinstance(entry, File):
                    node = ArchiveFile(mount, entry, self, number)
                else:
                    kind = ArchiveFolder if isinstance(entry, Folder) else ArchiveLink
                    node = kind(mount, entry, self, number)
                mount.nodes[entry] = node
        return cast(EntryNode, node)
