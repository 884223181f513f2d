"""A file in a writable archive. Saving it makes a version that the next commit takes."""

import errno
import os
import stat
from contextlib import suppress

from formats.blocking import may_block
from formats.names import NAME_MAX
from formats.sixcy.editing.entries import File, Folder
from formats.source import view_at
from sixfs.tree.archives.entries import EntryNode
from sixfs.tree.archives.state import ArchiveMount
from sixfs.tree.nodes import Attributes, Changes, FolderNode, Refused, Stale
from sixfs.tree.problems import Problems
from sixfs.tree.saves.autosave import Timer
from sixfs.tree.saves.file import UNFINISHED, WritableFile, copy_names
from sixfs.tree.saves.states import Event, Occasion, State

USUAL_MODE = 0o644
SHOWN_BITS = 0o777
"""As in a mount that only reads, a download cannot bring a setuid program."""


class ArchiveFile(EntryNode, WritableFile):
    entry: File
    _users = 0
    _is_disowned = False
    _unfinished: tuple[File, object] | None = None  # the copy of a rewrite, and how we left it

    def __init__(self, mount: ArchiveMount, entry: File, parent: FolderNode, number: int) -> None:
        super().__init__(mount, entry, parent, number)
        self.lock, self._timer = mount.lock, Timer()
        if entry.is_new:  # it starts open
            self.state, self._users = State.CREATED, 1

    def attributes(self) -> Attributes:
        file = self.entry
        mode = stat.S_IFREG | (USUAL_MODE if file.mode is None else file.mode & SHOWN_BITS)
        if draft := file.draft:
            return self._attributes(mode, draft.size, file.draft_mtime_ns)
        return self._attributes(mode, file.size, file.mtime_ns)

    def open(self, flags: int, *, any_version: bool = False) -> None:
        with self.lock:
            if self._is_disowned:
                raise Stale
            if flags & os.O_ACCMODE != os.O_RDONLY:
                self.mount.tree.file.check_usable()
            if flags & os.O_TRUNC:
                self.mount.tree.contents.truncate(self.entry, 0)
            if self.state is State.CLOSED:
                self._on(Event.OPEN)
            if flags & os.O_TRUNC:
                self._on(Event.OPEN_EMPTY)
            self._users += 1

    def close(self) -> None:
        with self.lock:
            try:
                if self._users == 1:
                    self.save(Occasion.LAST_CLOSE)
            finally:
                self._leave()

    def read(self, offset: int, length: int) -> bytes | bytearray | memoryview:
        if not self.entry.draft and (source := self.entry.source):
            return view_at(source, offset, length)
        with self.lock:
            return self.mount.tree.contents.read(self.entry, offset, length)

    def write(self, offset: int, data: bytes) -> None:
        with self.lock:
            self._check_whole()
            try:
                self.mount.tree.contents.write(self.entry, offset, data)
            except Exception as error:
                self._lose_write(error)
                raise
            self._on(Event.WRITE)
            self._timer.changed(len(data))

    def change(self, changes: Changes) -> None:
        with self.lock:
            if changes.size is not None:
                self._resize(changes.size)
            super().change(changes)

    def sync(self) -> None:
        may_block()
        with self.lock:
            self.save()
            self.mount.commit()

    def end_write(self) -> None:
        with self.lock, suppress(Refused):  # a write that failed has been reported
            self.save(Occasion.FLUSH)

    def save(self, occasion: Occasion = Occasion.DEMAND, *, sync: bool = False) -> None:
        """Only a commit syncs."""
        if self._is_saved_on(occasion):
            self._on(Event.SAVE)
            try:
                self.mount.tree.save(self.entry)
            except Exception as error:  # a block that had to be filled up is damaged
                self._on(Event.FAIL)
                self._lose_write(error)
                raise
            self._on(Event.SUCCEED)
            self._timer.saved(0)
            self._remove_unfinished()
            self.mount.problems.forget_failed_save_of(self)

    def moving(self) -> None:
        """Or else a commit could have lost the file that it replaces, and not yet have this one."""
        self.save()

    def removed(self) -> None:
        self._on(Event.REMOVE)
        self._remove_unfinished()
        self.mount.problems.forget_failed_save_of(self)
        super().removed()

    def _resize(self, size: int) -> None:
        self._check_whole()
        tree = self.mount.tree
        tree.contents.truncate(self.entry, size)
        if self.state is State.CLOSED:
            tree.save(self.entry)
        else:
            self._on(Event.WRITE if size else Event.TRUNCATE_EMPTY)
            self._timer.changed(0)

    @property
    def _problems(self) -> Problems:
        return self.mount.problems

    def _store_unfinished(self) -> str:
        """Each version of the copy is an entry of its own, since the kernel may have cached the last."""
        tree, (folder, name) = self.mount.tree, self._free_place()
        copy = tree.add_file(folder, name, self.entry.mode)
        tree.save_as(self.entry, copy)
        if (earlier := self._remove_unfinished()) and earlier.parent is folder:
            tree.move(copy, folder, earlier.name)
        self._unfinished = copy, (copy.parent, copy.name, copy.id)
        return copy.name

    def _rename_unfinished(self) -> str:
        self.mount.tree.move(self.entry, *self._free_place())
        return self.entry.name

    def _remove_unfinished(self) -> File | None:
        """Return the copy that went. One that a user has moved or changed is theirs, and stays."""
        if not self._unfinished:
            return None
        (copy, as_left), self._unfinished = self._unfinished, None
        if (copy.parent, copy.name, copy.id) != as_left or copy.is_removed or copy.draft:
            return None
        self.mount.tree.remove(copy)
        if isinstance(node := self.mount.nodes.get(copy), EntryNode):
            node.removed()
        return copy

    def _free_place(self) -> tuple[Folder, str]:
        folder, names = self.entry.parent, copy_names(self.shown_name, UNFINISHED, NAME_MAX)
        assert folder
        return folder, next(name for name in names if name not in folder.children)

    def _check_whole(self) -> None:
        if self._is_disowned:
            raise Refused(errno.EIO if self.state is State.CLOSED else self._lost_write, "a write had failed")

    def _leave(self) -> None:
        self._users -= 1
        if not self._users:
            self._on(Event.CLOSE)
            self.mount.tree.contents.discard(self.entry)
            self.entry.source = None

    def _disown(self) -> None:
        """The file goes back to its saved version, or goes if it has none."""
        if self.state is State.BROKEN:
            self.needs_invalidation = self._is_disowned = True
            self.mount.forget(self.entry)
            self.mount.tree.revert(self.entry)
