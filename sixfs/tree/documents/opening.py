"""Which version of its file a document stands for, and holding on to that while it has users."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats import FormatError
from formats.safe.editing.editor import Editor
from formats.safe.editing.glimpse import LARGEST_COPY, Glimpse
from formats.storage.capabilities import folded
from sixfs.tree.documents.copies import Copy
from sixfs.tree.documents.saving import Saveable
from sixfs.tree.mirror.entries import Stored, signature
from sixfs.tree.nodes import Stale
from sixfs.tree.saves.states import Event, State


class Openable(Saveable):
    """Its users share one editor, or while they only read a small file, a copy in memory."""

    _users = 0
    _copy: Copy | None = None  # what its readers read, until one of its users needs an editor
    _announced: tuple[dict[str, Stored], str] | None = None  # where it stands in `open_documents`

    @property
    def is_on_disk(self) -> bool:
        editor = self._editor
        return editor is None or not editor.is_new

    @property
    def is_open(self) -> bool:
        return self._users > 0

    def matches(self, status: os.stat_result) -> bool:
        found, known = signature(status), signature(self.status)
        if found == known or self.state is State.SAVING:
            return True
        has_true_inodes = self.capabilities.has_true_inodes
        if not has_true_inodes and found[2:] == known[2:]:  # a made-up inode number says nothing
            return True
        # A backup tool's touch, chmod or hard link must not split an open file, and its locks, in two.
        # Nor must rclone, where a read moves the time of a file that awaits its upload.
        is_worth_reading = not has_true_inodes or (self.is_open and os.path.samestat(status, self.status))
        if is_worth_reading and self._is_current():
            self.status = status
            return True
        return False

    def has_version_of(self, other: "Openable") -> bool:
        """Whether the two hold the same version of one file on disk, as two names of it or two copies do."""
        self._measure()
        other._measure()
        return self._version is not None and self._version == other._version

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """Yield the editor, which is opened just for this block if nobody has the file open.

        The caller holds the lock.
        """
        editor = self._enter()
        try:
            yield editor
        finally:
            self._leave()

    def expect_open(self) -> None:
        """Open its LOCKs, which takes only the header that a listing saw."""
        with self.lock:
            if self._outline and not self._cek:
                self._cek = self.mirror.keyring.unlock(self._outline[0]).cek

    def _enter_copy(self) -> bool:
        """Open it for reading from a `Copy`, if it is small and plainly unchanged. Else an editor has to."""
        if self._editor or not (self._outline and self.capabilities.has_true_inodes and self.is_listed):
            return False
        if self.status.st_size > LARGEST_COPY:
            return False
        try:
            with self.place() as (dir_fd, name), Glimpse(dir_fd, name) as file:
                layout = file.copy(dir_fd, name, self._outline[0])
        except (OSError, FormatError):
            return False
        if not (layout and hash(layout.fingerprint) == self._version and self.matches(file.status)):
            return False
        self._copy = Copy(layout, self.mirror.keyring, self._cek, was_checked=self._was_checked)
        self._cek, self._was_checked = self._copy.cek, True
        self._users += 1
        return True

    def _enter(self) -> Editor:
        if self._editor is None:
            self._editor = self._adopted(self._open_editor())
            self._on(Event.OPEN)
        self._users += 1
        return self._editor

    def _leave(self) -> None:
        self._users -= 1
        if self._users:
            return
        self._copy = None
        self._announce_closed()
        if self._unfinished:
            self._unfinished.close()
        if self._editor:
            editor, self._editor, self._times = self._editor, None, None
            self._on(Event.CLOSE)
            if editor.modified:
                self.unlist()
            editor.close()

    def _open_editor(self) -> Editor:
        if self._size is None:
            self._measure()
        mirror, likely = self.mirror, self._outline[0] if self._outline else None
        try:
            with self.place() as (dir_fd, name):
                editor = Editor.existing(
                    dir_fd, name, mirror.keyring, mirror.context.cache, self.capabilities, likely=likely
                )
        except FileNotFoundError:  # a network filesystem's cache still showed it
            self.unlist()
            raise Stale from None
        if hash(editor.fingerprint) != self._version:
            editor.close()
            self.unlist()
            raise Stale
        self._cek, self._was_checked = editor.keys.envelope.cek, True
        return editor

    def _announce_open(self) -> None:
        self._announce_closed()
        documents, key = self._announced = self.home.open_documents, folded(self.name)
        documents[key] = self

    def _announce_closed(self) -> None:
        announced, self._announced = self._announced, None
        if announced and announced[0].get(announced[1]) is self:
            announced[0].pop(announced[1], None)

    def _measure(self) -> int:
        with self.lock:
            if self._size is None:
                try:
                    layout, self.status = self._read_layout()
                    self.take_note(layout)
                except FormatError:  # it stays listed, and can be deleted
                    self._size = self.status.st_size
                except PermissionError:
                    self.unlist()  # so that the size is looked for again after a chmod
                    self._size = 0
            assert self._size is not None
            return self._size

    def _is_current(self) -> bool:
        """Whether the content says that the name still holds this version."""
        if editor := self._editor:
            return editor.is_current()
        with suppress(OSError, FormatError):
            return self._version is not None and self._version == hash(self._read_layout()[0].fingerprint)
        return False

    def _confirm(self) -> None:
        """Raise `Stale` unless the name still leads to this version."""
        editor = self._editor if self.is_on_disk else None
        is_replaced = editor and not self.capabilities.has_true_inodes and not editor.is_current()
        with self.mirror.lock:
            if (
                is_replaced
                or not self.is_listed
                or (self.is_on_disk and not self.matches(self.status_on_disk()))
            ):
                self.unlist()
                raise Stale
