"""A SAFE file that can be changed: what programs do with it."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from formats import Damaged, FormatError
from formats.blocking import may_block
from formats.safe.editing.editor import Editor
from formats.source import chunks
from formats.storage.place import is_full
from sixfs.keys.policy import KEEP, Name
from sixfs.keys.sealing import Seal
from sixfs.tree.documents.neighbours import named
from sixfs.tree.documents.opening import Openable
from sixfs.tree.mirror.attributes import apply_changes, changed_times
from sixfs.tree.mirror.entries import StoredFolder
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import Attributes, Changes, Refused
from sixfs.tree.saves.states import Event, Occasion, State


class Document(Openable):
    _has_new_locks = False  # which the policy has not been told of
    _opened_as: str | None = None  # the policy has seen it opened under this path, and has nothing to add

    @classmethod
    def new(cls, folder: StoredFolder, claim: Claim, editor: Editor, *, replaces_older: bool) -> Self:
        """It starts open, and is not on disk before its first save."""
        self = cls(folder.mirror, folder, claim, os.fstat(editor.fd))
        self._editor, self._users, self._size = self._adopted(editor), 1, 0
        self._replaces_older, self._has_new_locks = replaces_older, True
        self.state = State.CREATED if replaces_older else State.CHANGED
        self._timer.changed(0)
        editor.keep_snapshot()
        self._announce_open()
        return self

    def attributes(self) -> Attributes:
        size = self._measure() if self._size is None else self._size
        attributes = Attributes.of(self.status, self.status.st_mode, size)
        if times := self._times:
            attributes.atime_ns, attributes.mtime_ns = times
        attributes.links = 0 if self.state is State.REMOVED else 1
        return attributes

    def open(self, flags: int, *, any_version: bool = False) -> None:
        is_writing = flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY
        if is_writing:
            self._check_writable()
        is_news = is_writing or self._opened_as != self.path
        name, sealer = named(self.home, self.shown_name) if is_news else None, self.mirror.sealer
        with self.lock:
            editor = None
            if is_writing or any_version or not self._enter_copy():
                if not (self._editor and (any_version or self.state is State.REMOVED)):
                    self._confirm()
                editor = self._enter()
            try:
                if editor and is_writing:
                    editor.keep_snapshot()
                elif editor and not self.capabilities.is_local:
                    editor.target.set_aside(if_small=True)
                if name and sealer and not self._has_new_locks and (file := self.identify()):
                    sealer.policy.seen(name, file, is_opened=True)
                    is_settled = not (is_writing or sealer.policy.lacks_readers(file))
                    self._opened_as = name.path if is_settled else None
                if name and editor and is_writing:
                    self._prepare_write(editor, name, Event.OPEN_EMPTY if flags & os.O_TRUNC else None)
            except BaseException:
                self._leave()
                raise
            self._announce_open()

    def flush(self) -> None:
        sealer = self.mirror.sealer
        if sealer and self._has_new_locks and self.state is not State.REMOVED:
            name = named(self.home, self.shown_name)
            with self.lock:
                if file := self.identify():
                    sealer.policy.seen(name, file)
                self._has_new_locks = False
        super().flush()

    def close(self) -> None:
        with self.lock:
            try:
                if self._editor and self._users == 1:
                    self.save(Occasion.LAST_CLOSE)
            except Exception:
                self._leave()
                raise
            self._leave()

    def read(self, offset: int, length: int) -> bytes | memoryview:
        with self.lock:
            if self._editor:
                return self._editor.view_at(offset, length)
            assert self._copy
            return self._copy.read_at(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        with self.lock:
            assert self._editor
            try:
                try:
                    self._editor.write_at(offset, data)
                except Damaged:
                    if self.state is State.REMOVED or self._editor.is_current():
                        raise
                    self._keep_both().write_at(offset, data)
            except Exception as error:
                self._lose_write(error)
                raise
            self._edited(Event.WRITE, offset, len(data))

    def change(self, changes: Changes) -> None:
        if not (self.is_open and self.mirror.is_writable):  # the kernel sets a time before each flush
            self.mirror.writable()
        if not self._editor and changes == Changes(mtime_ns=self.status.st_mtime_ns):
            return  # after an unlink, it sends back the time that it was given
        name = None if changes.size is None else named(self.home, self.shown_name)
        with self.lock:
            if name and changes.size is not None:
                self._resize(changes.size, name)
            now = self.attributes()
            times = changed_times(changes, (now.atime_ns, now.mtime_ns))
            rest, is_modified = changes._replace(size=None), bool(self._editor and self._editor.modified)
            if times == (now.atime_ns, now.mtime_ns) or is_modified:
                rest = rest._replace(atime_ns=None, mtime_ns=None)
                self._times = (times[0], self.capabilities.stored_time(times[1])) if is_modified else None
            if rest != Changes():
                self._change_status(rest)

    def reseal(self, seal: Seal) -> None:
        """The caller holds the lock."""
        with self.editing() as editor:
            editor.reseal(seal.envelope(), seal.salt)
            self._on(Event.WRITE)
            self._times = self._current_times()
            self.save(sync=True)

    @contextmanager
    def saved_over(self, editor: Editor, path: str) -> Iterator[None]:
        """Save the content as the next version of `editor`'s file, and become that file, inside the block.

        Blocks that are the same in both keep their ciphertext. The caller holds the lock.
        """
        if self.state is State.BROKEN:
            self.save()
        with self.editing() as own:
            with self.mirror.problems.saving(path):
                editor.truncate(0)
                for chunk in chunks(own):
                    editor.write_at(editor.size, chunk)
                editor.save(times=self._current_times())
            editor.target.take_attributes(own.target)
            editor.target.set_times(self._current_times())
            with self._saving():
                self._editor = self._adopted(editor)
                own.close()
                if self._users > 1:
                    editor.keep_snapshot()
                yield

    def moved(self, folder: StoredFolder, claim: Claim, dir_fd: int) -> None:
        if self._editor:
            self._editor.moved(dir_fd, claim.stored)
        super().moved(folder, claim, dir_fd)
        self._opened_as = None
        if self._announced:
            self._announce_open()

    def let_go(self) -> None:
        if self._copy and not self._editor:  # once it has no name, it can still be opened for writing
            with suppress(OSError, FormatError), self.editing():
                pass
        if self._editor and not self.capabilities.has_true_inodes:
            self._editor.target.set_aside(if_small=self.capabilities.keeps_deleted_files)

    def removed(self) -> None:
        self._on(Event.REMOVE)
        self.mirror.problems.forget_failed_save(self.path)
        if self._unfinished:
            self._unfinished.remove()
        if self._editor:  # its folder may go next
            self._editor.moved(self.mirror.root_fd, "")
        super().removed()

    def _prepare_write(self, editor: Editor, name: Name, emptying: Event | None) -> None:
        """Empty the file if that is asked. If it must not get new text under its LOCKs, change them."""
        sealer, is_empty, envelope = self.mirror.sealer, bool(emptying) or not editor.size, None
        is_exempt = self.state is State.REMOVED or (editor.is_new and not editor.size)
        file = None if is_exempt else self.identify()
        if sealer and file and (choice := sealer.policy.write(name, file, is_empty=is_empty)) != KEEP:
            may_block()
            seal, self._has_new_locks = sealer.seal(choice), True
            if is_empty:
                envelope = seal.envelope()
            else:
                self.reseal(seal)
        if emptying and editor.size:
            editor.truncate(0)
            self._edited(emptying)
        if envelope:
            editor.reseal(envelope, seal.salt)
            if self.state is State.SAVED:
                self._edited(Event.WRITE)

    def _edited(self, event: Event, offset: int = 0, length: int = 0) -> None:
        assert self._editor
        self._on(event)
        if self._unfinished:
            self._unfinished.changed(offset)
        self._size = self._editor.size
        self._timer.changed(length)
        if self.mirror.keeps_own_times and self._editor.modified:
            self._times = self._current_times()[0], self.capabilities.stored_time(time.time_ns())

    def _check_writable(self, *, needs_room: bool = True) -> None:
        self.mirror.writable()
        if self.state is not State.REMOVED:
            with suppress(FileNotFoundError, NotADirectoryError), self.place() as (dir_fd, _):
                if not os.access(".", os.W_OK, dir_fd=dir_fd, effective_ids=True):
                    raise Refused(errno.EACCES, "its folder is read-only, and a safe save needs a file there")
                if needs_room:
                    check_room(self.home, dir_fd)

    def _resize(self, size: int, name: Name) -> None:
        may_block()
        is_open = self.is_open
        self._check_writable(needs_room=not is_open)
        if not is_open:
            self._confirm()
        with self.editing() as editor:
            was_empty = not editor.size
            self._prepare_write(editor, name, None if size else Event.TRUNCATE_EMPTY)
            if size != editor.size:
                editor.truncate(size)
                self._edited(Event.WRITE)
            elif was_empty and self.state in (State.EMPTIED, State.CREATED):  # so it is meant to be empty
                self._edited(Event.WRITE)
            if not is_open:
                self.save()

    def _change_status(self, changes: Changes) -> None:
        with self.mirror.lock:
            if self._editor:
                with self._editor.target.attribute_holder() as fd:
                    apply_changes(fd, changes, self.status)
                    self.status = os.fstat(fd)
            elif self.state is not State.REMOVED:
                if self.is_listed or self._version is not None:
                    self._confirm()
                self.status = self.change_on_disk(changes)


def check_room(folder: StoredFolder, dir_fd: int) -> None:
    """Refuse before the first write, because many programs never look at what `close` returns."""
    folder.mirror.reclaimer.catch_up()
    if is_full(dir_fd, folder.capabilities):
        raise Refused(errno.ENOSPC, "not opened for writing: the source's disk is full")
