"""The store of an archive that is open for change, and when it commits."""

import errno
import os
import stat

from formats.blocking import Lock
from formats.sixcy.editing import nodes
from formats.sixcy.editing.tree import Tree
from formats.storage.probing import probe
from formats.storage.syscalls import RENAME_EXCHANGE
from sixfs.stores.archive.drafts import MemberDraft, MemberReader, stat_of
from sixfs.vfs import entries
from sixfs.vfs.autosave import Timer
from sixfs.vfs.entries import Blueprint, Changes, Entry, Refused, Stale
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.numbering import derived
from sixfs.vfs.store import Changed, Draft, Opened, Store


class Archive(Store):
    """An entry's `ref` is its node in the tree. Nothing else changes that, so every answer holds."""

    def __init__(self, fs: Filesystem, tree: Tree) -> None:
        self._fs, self._tree = fs, tree
        self._lock = Lock()  # held for every change of the tree, and for a commit, but not for a lookup
        self._timer, self._changes_seen = Timer(), 0
        self.top = entries.top(self, stat_of(tree.root), None, tree.root)
        self.top.number = derived(0, tree.archive.last_commit()[0].archive_uuid)

    def scan(self, folder: Entry) -> dict[str, int]:
        kinds = {nodes.File: stat.S_IFREG, nodes.Folder: stat.S_IFDIR}
        return {name: kinds.get(type(node), 0) for name, node in list(folder.ref.children.items())}

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        node = folder.ref.children.get(name)
        return _entry(folder, name, node) if node else None

    def current(self, entry: Entry) -> Entry | None:
        found = self.lookup(entry.folder, entry.stored) if entry.folder else _entry(None, "", entry.ref)
        return entry if found and found.version == entry.version else found

    def continues(self, entry: Entry, found: Entry) -> bool:
        if is_same := found.ref is entry.ref:
            entry.adopt(found)
        return is_same

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        return MemberReader(self._tree, _file(entry), self._lock)

    def readlink(self, entry: Entry) -> str:
        target: str = entry.ref.target
        return target

    def watch(self, folder: Entry, changed: Changed) -> bool:
        return True

    def space(self) -> os.statvfs_result:
        return os.fstatvfs(self._tree.file.fd)

    def close(self) -> None:
        self._tree.close()

    def check_writable(self) -> None:
        return

    def new_lock(self) -> Lock:
        return self._lock

    def create(self, folder: Entry, name: str, blueprint: Blueprint) -> tuple[Entry, Draft]:
        with self._lock:
            entry = _entry(folder, name, self._tree.add_file(folder.ref, name, stat.S_IMODE(blueprint.mode)))
        return entry, self.edit(entry)

    def edit(self, entry: Entry) -> Draft:
        return MemberDraft(self._fs, self._tree, entry, _file(entry))

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        with self._lock:
            if stat.S_ISDIR(blueprint.mode):
                self._tree.add_folder(folder.ref, name, stat.S_IMODE(blueprint.mode))
            elif stat.S_ISLNK(blueprint.mode):
                self._tree.add_symlink(folder.ref, name, blueprint.target)
            else:
                raise Refused(errno.EPERM, "an archive holds no socket, FIFO or device")

    def change(self, entry: Entry, changes: Changes) -> None:
        """An archive keeps no owners and no access times. Setting them does nothing, so `cp -a` works."""
        if changes.mode is not None or changes.mtime_ns is not None:
            self._tree.change(entry.ref, changes.mode, changes.mtime_ns)
            entry.adopt(_entry(entry.folder, entry.stored, entry.ref))

    def remove(self, entry: Entry) -> None:
        self._tree.remove(entry.ref)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        """What replaces a file is saved first. Or else a commit could have neither of the two."""
        is_exchange = flags == RENAME_EXCHANGE
        for one in (entry, target)[: 1 + is_exchange] if target else ():
            if one and one.file:
                one.file.save()
        if target and is_exchange:
            self._tree.exchange(entry.ref, target.ref)
            target.folder, target.stored = entry.folder, entry.stored
        else:
            self._tree.move(entry.ref, folder.ref, name)
        entry.folder, entry.stored = folder, name

    def sync(self, entry: Entry) -> None:
        self.commit()

    def probe(self, folder: Entry) -> None:
        probe(self._tree.file.dir_fd)

    def has_uncommitted(self) -> bool:
        return self._tree.changes > 0

    def is_commit_due(self) -> bool:
        changes = self._tree.changes
        if changes != self._changes_seen:
            self._changes_seen = changes
            self._timer.changed(0)
        is_due = self._timer.has_paused() or self._timer.is_due(self._tree.file.size, saves_whole=False)
        return changes > 0 and is_due

    def commit(self) -> None:
        """A failure is reported for the archive as a whole."""
        with self._lock, self._fs.problems.saving(self.top), self._timer:
            self._tree.commit()
            self._changes_seen = 0
            self._fs.problems.forget_failed_save_of(self.top)


def _entry(folder: Entry | None, name: str, node: nodes.Node) -> Entry:
    attributes = stat_of(node)
    return Entry(folder, name, attributes, (node, attributes), node)


def _file(entry: Entry) -> nodes.File:
    """A file that a program has deleted can still be used. An unfinished copy that was replaced cannot."""
    file: nodes.File = entry.ref
    if file.is_removed and not entry.is_removed:
        raise Stale
    return file
