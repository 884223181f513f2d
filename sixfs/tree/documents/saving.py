"""A document's way to the disk: its state, its saves, and what follows when one fails or meets a conflict."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats import FormatError
from formats.blocking import Lock, may_block, no_return
from formats.safe import Conflict
from formats.safe.editing.editor import Editor
from formats.safe.editing.stored import StoredFile
from formats.safe.editing.target import Times
from formats.safe.locks.header import Header
from formats.safe.payload.layout import Layout, read_layout
from formats.storage import syscalls
from sixfs.keys.policy import File
from sixfs.keys.sealing import Sealer
from sixfs.tree.documents import conflicts
from sixfs.tree.documents.relocation import follow_folder
from sixfs.tree.documents.unfinished import UnfinishedCopy
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.problems import Problems
from sixfs.tree.saves.autosave import Timer
from sixfs.tree.saves.file import UNFINISHED, WritableFile
from sixfs.tree.saves.states import Event, Occasion, State
from sixfs.tree.views.kinds import SAFE


class Saveable(Stored, WritableFile):
    """The part of a document that saves. `opening.Openable` and `document.Document` build on it."""

    home: StoredFolder
    # Most documents are only ever listed, so these start as the class's, and take no room in each.
    _editor: Editor | None = None
    _size: int | None = None
    _version: int | None = None
    _outline: tuple[Header, bytes] | None = None  # that version's header, if it is small, and its salt
    _cek: bytes | None = None  # its content key, once its LOCKs have been opened
    _was_checked = False  # whether its payload has passed the checks of an open
    _times: Times | None = None  # what the mount shows, for the next save to store
    _saved_at = 0.0
    _replaces_older = False  # then even its first version must be synced
    _unfinished: UnfinishedCopy | None = None

    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(mirror, parent, claim, status)
        self.lock = Lock()
        self._timer = Timer()

    def sync(self) -> None:
        may_block()
        with self.lock:
            self.save(sync=True)

    def was_saving_since(self, moment: float) -> bool:
        return self.state is State.SAVING or self._saved_at > moment

    def save(self, occasion: Occasion = Occasion.DEMAND, *, sync: bool = False) -> None:
        editor = self._editor
        if self._is_saved_on(occasion) and editor:
            if editor.modified:
                self._store(editor, occasion, sync=sync or self._replaces_older)
                return
            if sync:
                editor.sync()
            with self._saving():  # it was changed to what it was
                return
        if editor and self.state is State.SAVED and sync:
            editor.sync()

    def identify(self) -> File | None:
        """Describe the file for the recipient policy, if it has a header. The caller holds the lock."""
        if self._outline and not self._editor and self.capabilities.has_true_inodes:
            return self._sealer.identify(*self._outline)
        with suppress(FormatError, PermissionError):
            if self._editor:
                return self._sealer.identify(self._editor.keys.envelope.header, self._editor.keys.salt)
            layout = self._read_layout()[0]
            return self._sealer.identify(layout.header, layout.salt)
        return None

    def take_note(self, layout: Layout, cek: bytes | None = None) -> None:
        """This is the version on disk. Remember what its size, its next open and its removal need."""
        self._size, self._version = layout.size, hash(layout.fingerprint)
        self._outline = (layout.header, layout.salt) if layout.header.is_small else None
        self._cek, self._was_checked = cek, cek is not None

    def _read_layout(self) -> tuple[Layout, os.stat_result]:
        with self.place() as (dir_fd, name), StoredFile(dir_fd, name, self.capabilities) as file:
            return read_layout(file.content), file.status

    def _store(self, editor: Editor, occasion: Occasion, *, sync: bool) -> None:
        with self.mirror.problems.saving(self.path):
            editor.prepare_save(sync=sync)
            is_outdated = self._sealer.is_outdated(editor.keys.envelope.header)
            if is_outdated:
                may_block()
            with self._saving(Event.POSTPONE if occasion is Occasion.TIMER else Event.FAIL):
                if is_outdated:
                    self._keep_both("the vault's key has changed")
                    return
                try:
                    follow_folder(editor, self.home)
                    editor.save(sync=sync, times=self._current_times() if editor.is_new else self._times)
                except Conflict:
                    self._keep_both()
                except OSError as error:
                    if error.errno not in conflicts.NO_FOLDER or not editor.modified:
                        raise
                    self._keep_both()

    @contextmanager
    def _saving(self, on_error: Event = Event.FAIL) -> Iterator[None]:
        """While this lasts, a lookup does not mistake the change on disk for another program's."""
        started = time.monotonic()
        self._on(Event.SAVE)
        try:
            yield
            assert self._editor and self._editor.layout
            status = self._editor.target.status()
            with self.mirror.lock:
                self.status = self._keep_number(self._editor, status)
                self.take_note(self._editor.layout, self._editor.keys.envelope.cek)
                self._times, self._saved_at = None, time.monotonic()
                self._on(Event.SUCCEED)
        except BaseException:
            self._timer.failed(time.monotonic() - started)
            if on_error is Event.FAIL:
                self._disown()
            self._on(on_error)
            raise
        self._timer.saved(time.monotonic() - started)
        self.mirror.problems.forget_failed_save(self.path)
        if self._unfinished:
            self._unfinished.remove()

    def _store_unfinished(self) -> str:
        assert self._editor
        self._unfinished = self._unfinished or UnfinishedCopy()
        follow_folder(self._editor, self.home)
        return SAFE.shown_name(self._unfinished.store(self._editor, self.home, self.shown_name, self._sealer))

    def _rename_unfinished(self) -> str:
        assert self._editor
        fd, name = self._editor.place.dir_fd, self._editor.name
        free = conflicts.free_name(fd, self.shown_name, UNFINISHED, self.capabilities.name_max)
        syscalls.rename(fd, name, fd, free, syscalls.RENAME_NOREPLACE)
        syscalls.sync_folder(fd)
        return SAFE.shown_name(free)

    def _keep_number(self, editor: Editor, status: os.stat_result) -> os.stat_result:
        """The file on disk may be another by now. Return its status, which a note on it changes."""
        if not self.is_listed:
            return status
        is_same_file = self.capabilities.has_true_inodes and os.path.samestat(status, self.status)
        if is_same_file and self.inode in (0, self.number):
            return status
        self.number = self.inode or self.number
        is_noted = self.mirror.numbering.saved(self.number, self.home.scope, editor.fd, editor.name, status)
        return editor.target.status() if is_noted else status

    def _current_times(self) -> Times:
        return self._times or (self.status.st_atime_ns, self.status.st_mtime_ns)

    def _disown(self) -> None:
        self.needs_invalidation = True
        self.unlist()

    @property
    def _problems(self) -> Problems:
        return self.mirror.problems

    @property
    def _saves_whole(self) -> bool:
        return not self.capabilities.has_true_inodes

    @property
    def _sealer(self) -> Sealer:
        assert self.mirror.sealer
        return self.mirror.sealer

    def _keep_both(self, cause: str | None = None) -> Editor:
        """Leave the name to the other writer's version, and carry on in a conflict copy."""
        may_block()
        no_return()
        assert self._editor
        self._disown()
        envelope, remark = conflicts.envelope_for(self._editor, self._sealer)
        edits = conflicts.Edits(self._editor, envelope, stat.S_IMODE(self.status.st_mode), self._times)
        copy, folder, line = conflicts.save_copy(edits, self.home, self.shown_name, cause)
        self._editor.close()
        self._editor, self.home, self.capabilities = self._adopted(copy), folder, folder.capabilities
        copy.keep_snapshot()
        self.mirror.problems.report(self.path, line + remark)
        return copy

    def _adopted(self, editor: Editor) -> Editor:
        editor.place.fallback_fd = self.mirror.root_fd
        return editor
