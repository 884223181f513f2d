"""A SAFE file that is open for writing: its editor, its saves, and what follows when one meets a conflict."""

import os
import stat
import time
from contextlib import suppress

from formats import Damaged
from formats.blocking import may_block, no_return
from formats.safe import Conflict
from formats.safe.editing.editor import Editor
from formats.safe.editing.target import Times
from formats.storage import syscalls
from formats.storage.copies import MEMORY_LIMIT
from formats.storage.identity import signature
from formats.storage.links import links_of
from sixfs.keys.policy import KEEP, Choice, Locks
from sixfs.keys.sealing import Seal
from sixfs.keys.vault.files import LARGEST_LINEAR, SIZED
from sixfs.keys.vault.tokens import Tag
from sixfs.layers.documents import conflicts
from sixfs.layers.documents.relocation import follow_folder
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.summary import LARGEST_COPY, Summary
from sixfs.layers.documents.unfinished import UnfinishedCopy
from sixfs.stores.disk.attributes import apply_changes, stat_of
from sixfs.stores.disk.keys import noted_key
from sixfs.stores.disk.store import GONE
from sixfs.vfs.entries import Changes, Entry, Stat
from sixfs.vfs.files import UNFINISHED
from sixfs.vfs.store import Draft

DESCRIPTORS = 8
"""The most that one holds: its folder, its versions, what is staged, and the same for an unfinished copy."""


class Document(Draft):
    """It has taken `DESCRIPTORS` of the mount's budget. After a conflict, its editor is that of the copy."""

    _times: Times | None = None  # what the mount shows, for the next save to store
    _unfinished: UnfinishedCopy | None = None
    _is_outdated = False  # whether the save that is being prepared would be under a retired key

    def __init__(self, shared: Shared, entry: Entry, editor: Editor, seal: Seal | None = None) -> None:
        """A new file has a `seal`."""
        self._shared, self._entry, self._folder = shared, entry, entry.folder
        self._has_new_locks = seal is not None  # which the policy has not been told of
        self.saves_whole = not editor.place.capabilities.has_true_inodes
        self.adopt(editor, seal)

    def adopt(self, editor: Editor, seal: Seal | None = None) -> None:
        self.editor, editor.place.fallback_fd = editor, self._shared.disk.root_fd
        self._entry.decoded.unsaved = seal or _seal_of(editor)
        self._tag = seal.tag if seal else self._entry.meaning and self._entry.meaning.tag

    @property
    def is_modified(self) -> bool:
        return self.editor.modified

    @property
    def size_in_memory(self) -> int:
        return self.editor.size_in_memory

    @property
    def times(self) -> Times:
        return self._times or (self._entry.stat.atime_ns, self._entry.stat.mtime_ns)

    def stat(self) -> Stat:
        mode, _, uid, gid, _, _, ctime_ns, links, _ = self._entry.stat
        return Stat(mode, self.editor.size, uid, gid, *self.times, ctime_ns, links)

    def close(self) -> None:
        self._shared.fs.descriptors.give_back(DESCRIPTORS)
        self._entry.decoded.unsaved = None
        if self._unfinished:
            self._unfinished.close()
        self.editor.close()

    def begin(self, *, empty: bool, is_opening: bool) -> bool:
        """If the file must not get new text under its LOCKs, this changes them."""
        shared, entry, editor = self._shared, self._entry, self.editor
        sealer, choice, is_empty = shared.writable(), KEEP, empty or not editor.size
        if not entry.is_removed:
            with suppress(*GONE):
                shared.check_replaceable(self._folder, None if editor.is_new or not is_opening else editor.fd)
                if is_opening:
                    shared.check_room(self._folder, shared.disk.descriptor(self._folder))
        self.keep_snapshot()
        if not (entry.is_removed or (editor.is_new and not editor.size)) and (file := shared.identify(entry)):
            name = shared.named(entry.folder, entry.name)
            if is_opening and not self._has_new_locks:
                sealer.policy.seen(name, file, is_opened=True)
            if (choice := sealer.policy.write(name, file, is_empty=is_empty)) != KEEP:
                may_block()
        seal = None if choice == KEEP else sealer.seal(choice)
        if seal:
            seal.envelope()  # which may fail, and must do so before the content has gone
        if empty:
            self.truncate(0)
        if seal:
            self.reseal(seal, keep_times=not is_empty)
            self._has_new_locks = True
        return bool(seal) and not is_empty

    def keep_snapshot(self) -> None:
        self._fit_budget()
        self.editor.keep_snapshot()

    def reseal(self, seal: Seal, *, keep_times: bool = True) -> None:
        self.editor.reseal(seal.envelope(), seal.salt)
        self._entry.decoded.unsaved = seal
        if keep_times:
            self._times = self.times

    def read(self, offset: int, length: int) -> bytes | memoryview:
        return self.editor.view_at(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        try:
            self.editor.write_at(offset, data)
        except Damaged:
            if self._entry.is_removed or self.editor.is_current():
                raise
            self._keep_both().write_at(offset, data)
        self._edited(offset)

    def truncate(self, size: int) -> None:
        if size != self.editor.size:
            self.editor.truncate(size)
            self._edited(0)

    def spill(self) -> None:
        self.editor.spill()

    def change(self, changes: Changes) -> None:
        """The times of a file that is about to be saved wait for that save."""
        entry, editor, times = self._entry, self.editor, changes.times(self._entry.stat)
        if editor.modified or times == self.times:
            changes = changes._replace(atime_ns=None, mtime_ns=None)
            stored_times = times[0], editor.place.capabilities.stored_time(times[1])
            self._times = stored_times if editor.modified else None
        if changes != Changes():
            with editor.target.attribute_holder() as fd:
                apply_changes(fd, changes, entry.stat)
                self._take(os.fstat(fd))
        entry.stat = self.stat()

    def take_status(self) -> None:
        """The mount has changed the stored file's links or extended attributes."""
        times = self.times
        self._take(self.editor.target.status())
        self._entry.stat = self.stat()._replace(atime_ns=times[0], mtime_ns=times[1])

    def prepare_save(self, *, sync: bool) -> None:
        if self.editor.modified:
            self.editor.prepare_save(sync=sync or self.replaces_older)
        sealer = self._shared.sealer if self.editor.modified else None
        self._is_outdated = bool(sealer and sealer.is_outdated(self.editor.keys.envelope.header))
        if sync or self._is_outdated:
            may_block()

    def save(self, *, sync: bool) -> None:
        editor = self.editor
        self._fit_budget()
        if not editor.modified:
            if sync:
                editor.sync()
        elif self._is_outdated:
            self._keep_both("the vault's key has changed")
        else:
            try:
                follow_folder(self._shared, editor, self._folder)
                if seal := linear_seal(self._shared, editor, self._tag):
                    self.reseal(seal, keep_times=False)
                times = self.times if editor.is_new else self._times
                editor.save(sync=sync or self.replaces_older, times=times)
            except Conflict:
                self._keep_both()
            except OSError as error:
                if error.errno not in conflicts.NO_FOLDER or not editor.modified:
                    raise
                self._keep_both()
        self.saved()

    def saved(self, *, tell_policy: bool = True) -> None:
        """Have the entry stand for the version that the editor has just stored."""
        shared, entry, editor = self._shared, self._entry, self.editor
        status = editor.target.status()
        has_true_inodes = editor.place.capabilities.has_true_inodes
        is_same_file = has_true_inodes and signature(status)[:2] == entry.version[:2]
        if not (entry.is_dropped or (is_same_file and entry.inode in (0, entry.number))):
            entry.number = entry.inode or entry.number
            entry.key = noted_key(entry.folder.ref, status, editor.fd, entry.number)
            shared.fs.numbering.keep(entry)
            status = editor.target.status()  # which a note has changed
        summary = Summary(editor.layout)
        if shared.sealer and not entry.is_dropped and entry.decoded.accumulator != summary.accumulator:
            shared.sealer.replaced((shared.stored_path(entry), entry.decoded.accumulator))
        summary.unsaved = _seal_of(editor)
        entry.decoded, self._times = summary, None
        self._take(status)
        if entry.is_new or not is_same_file:
            shared.names.touch(entry.folder, entry.stored)
            entry.is_new = False
        if tell_policy and self._has_new_locks and shared.sealer and (file := shared.identify(entry)):
            shared.sealer.policy.seen(shared.named(entry.folder, entry.name), file)
        self._has_new_locks = False
        if self._unfinished:
            self._unfinished.remove()

    def store_unfinished(self) -> str:
        self._unfinished = self._unfinished or UnfinishedCopy(self._shared)
        follow_folder(self._shared, self.editor, self._folder)
        return self._unfinished.store(self.editor, self._folder, self._entry.name)

    def rename_unfinished(self) -> str:
        shown, stored = self._shared.claim_copy(self._folder, self._entry.name, UNFINISHED, self._tag)
        fd = self.editor.place.dir_fd
        syscalls.rename(fd, self.editor.name, fd, stored, syscalls.RENAME_NOREPLACE)
        syscalls.sync_folder(fd)
        return shown

    def moved(self) -> None:
        entry, disk = self._entry, self._shared.disk
        is_nameless = entry.is_dropped and entry in self._shared.fs.hard_links.nameless
        self._folder = disk.top if is_nameless else entry.folder
        self.editor.moved(disk.opened(self._folder), "" if is_nameless else entry.stored)

    def let_go(self, *, is_ours: bool = True) -> None:
        if not (capabilities := self.editor.place.capabilities).has_true_inodes:
            self.editor.target.set_aside(if_small=capabilities.keeps_deleted_files)

    def removed(self) -> None:
        if self._unfinished:
            self._unfinished.remove()
        self.editor.moved(self._shared.disk.root_fd, "")  # its folder may go next

    def _edited(self, offset: int) -> None:
        if self._unfinished:
            self._unfinished.changed(offset)
        if self._shared.disk.top.ref.capabilities.time_step_ns > 1:  # the kernel then leaves the time to us
            self._times = self.times[0], self.editor.place.capabilities.stored_time(time.time_ns())

    def _take(self, status: os.stat_result) -> None:
        entry = self._entry
        links = (
            links_of(status, self.editor.fd)
            if status.st_nlink > 1 and entry.stat.links
            else min(entry.stat.links, 1)
        )
        entry.stat = stat_of(status, status.st_mode, self.editor.size, links)
        entry.version = signature(status)

    def _fit_budget(self) -> None:
        has_room = self._shared.fs.memory.left > min(self.editor.size, MEMORY_LIMIT)
        self.editor.target.memory_limit = MEMORY_LIMIT if has_room else LARGEST_COPY

    def _keep_both(self, cause: str | None = None) -> Editor:
        """Leave the name to the other writer's version, and carry on in a conflict copy."""
        may_block()
        no_return()
        shared, entry = self._shared, self._entry
        shared.fs.invalidation.drop(entry, is_cache_wrong=True)
        seal, remark = conflicts.seal_for(shared, self.editor)
        edits = conflicts.Edits(self.editor, seal, stat.S_IMODE(entry.stat.mode), self._times)
        copy, self._folder, line = conflicts.save_copy(shared, edits, self._folder, entry.name, cause)
        self.editor.close()
        self.adopt(copy, seal)
        self.keep_snapshot()
        shared.fs.problems.report(entry.path, line + remark)
        return copy


def linear_seal(shared: Shared, editor: Editor, tag: Tag | None) -> Seal | None:
    """A hidden name promises that a small file is linear. So one that has been large needs a new seal."""
    if tag and tag.kind in SIZED and editor.size <= LARGEST_LINEAR and editor.keys.config.is_aligned:
        return shared.writable().seal(Choice(Locks.DEFAULT, is_older=True, tag=tag))
    return None


def _seal_of(editor: Editor) -> Seal:
    keys = editor.keys
    return Seal(lambda: keys.envelope, keys.salt)
