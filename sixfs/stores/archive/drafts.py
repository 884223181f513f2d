"""An open file of a writable archive. Saving it makes a version that the next commit takes."""

import os
import stat

from formats.blocking import Lock
from formats.drafts import Bytes
from formats.names import NAME_MAX
from formats.sixcy.editing.nodes import File, Folder, Node
from formats.sixcy.editing.tree import Tree
from formats.source import view_at
from sixfs.vfs.budgets import UNSAVED_BYTES
from sixfs.vfs.entries import Entry, Refused, Stat, owned
from sixfs.vfs.files import UNFINISHED, copy_names
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.store import Draft, Opened

SHOWN_BITS = 0o777
"""As in a mount that only reads, a download cannot bring a setuid program."""


def stat_of(node: Node) -> Stat:
    mode, size, mtime_ns = stat.S_IFLNK | 0o777, len(os.fsencode(node.target)), node.mtime_ns
    if isinstance(node, Folder):
        mode = stat.S_IFDIR | (0o755 if node.mode is None else node.mode)
    elif isinstance(node, File):
        mode = stat.S_IFREG | (0o644 if node.mode is None else node.mode & SHOWN_BITS)
        size, mtime_ns = (draft.size, node.draft_mtime_ns) if (draft := node.draft) else (node.size, mtime_ns)
    return owned(mode, size, mtime_ns, 0 if node.is_removed else 1)


class MemberReader(Opened):
    """What has been committed is read without the archive's lock, and so during a commit too."""

    def __init__(self, tree: Tree, file: File, lock: Lock) -> None:
        self.source, self.size = self, file.size
        self._tree, self._file, self._lock = tree, file, lock

    def close(self) -> None:
        self._file.source = None

    def read_at(self, offset: int, length: int) -> bytes:
        return bytes(self.view_at(offset, length))

    def view_at(self, offset: int, length: int) -> Bytes:
        if source := self._file.source:
            return view_at(source, offset, length)
        with self._lock:
            return self._tree.contents.read(self._file, offset, length)


class MemberDraft(Draft):
    """Its file's lock is the archive's. A write that there is no room for fails at once."""

    replaces_older = True
    can_retry = False  # a save fails only if a block that had to be filled up is damaged

    def __init__(self, fs: Filesystem, tree: Tree, entry: Entry, file: File) -> None:
        self._fs, self._tree, self._entry, self._file = fs, tree, entry, file
        self._is_abandoned = False
        self._unfinished: tuple[File, Entry, object] | None = None  # the copy, its folder, and how we left it

    @property
    def is_modified(self) -> bool:
        return self._file.draft is not None and not self._is_abandoned

    @property
    def size_in_memory(self) -> int:
        return self._file.draft.size_in_memory if self._file.draft and not self._is_abandoned else 0

    def stat(self) -> Stat:
        return stat_of(self._file)

    def begin(self, *, empty: bool, is_opening: bool) -> bool:
        self._check_whole()
        self._tree.check_writable()
        if empty:
            self.truncate(0)
        return False

    def read(self, offset: int, length: int) -> Bytes:
        return self._tree.contents.read(self._file, offset, length)

    def write(self, offset: int, data: bytes) -> None:
        self._check_whole()
        self._tree.contents.write(self._file, offset, data)

    def truncate(self, size: int) -> None:
        self._check_whole()
        self._tree.contents.truncate(self._file, size)

    def spill(self) -> None:
        """The chunk that is being filled stays as long as it can, since each try would be stored in vain."""
        if self._file.draft:
            self._file.draft.spill(keep=1 if self._fs.memory.left > -2 * UNSAVED_BYTES else 0)

    def save(self, *, sync: bool) -> None:
        """Only a commit syncs."""
        self._tree.save(self._file)
        self._remove_unfinished()

    def store_unfinished(self) -> str:
        """Each version of the copy is a file of its own, since the kernel may have cached the last."""
        folder, name = self._free_place()
        copy = self._tree.add_file(folder, name, self._file.mode)
        self._tree.save_as(self._file, copy)
        if (earlier := self._remove_unfinished()) and earlier.parent is folder:
            self._tree.move(copy, folder, earlier.name)
        self._unfinished = copy, self._entry.folder, (copy.parent, copy.name, copy.id)
        self._fs.invalidation.changed(self._entry.folder, copy.name)
        return copy.name

    def rename_unfinished(self) -> str:
        self._tree.move(self._file, *self._free_place())
        return self._file.name

    def abandon(self) -> None:
        """The file goes back to its saved version, or goes if it has none. A later entry may change it."""
        if not self._is_abandoned:
            self._is_abandoned = True
            self._tree.revert(self._file)
            self._fs.invalidation.touch(self._entry.folder)

    def removed(self) -> None:
        self._remove_unfinished()

    def close(self) -> None:
        if not self._is_abandoned:
            self._tree.contents.discard(self._file)
            self._file.source = None

    def _remove_unfinished(self) -> File | None:
        """Return the copy that went. One that a user has moved or changed is theirs, and stays."""
        if not self._unfinished:
            return None
        (copy, folder, as_left), self._unfinished = self._unfinished, None
        if (copy.parent, copy.name, copy.id) != as_left or copy.is_removed or copy.draft:
            return None
        self._tree.remove(copy)
        self._fs.invalidation.changed(folder, copy.name)
        return copy

    def _free_place(self) -> tuple[Folder, str]:
        folder, names = self._file.parent, copy_names(self._entry.name, UNFINISHED, NAME_MAX)
        assert folder
        return folder, next(name for name in names if name not in folder.children)

    def _check_whole(self) -> None:
        if self._is_abandoned:
            assert self._entry.file
            raise Refused(self._entry.file.lost_write, "a write had failed")
