"""A SAFE file that can be changed: one state, shared by all who have it open."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats import Damaged, FormatError
from formats.blocking import Lock, may_block
from formats.safe import Conflict
from formats.safe.editing.editor import Editor, Times
from formats.safe.editing.stored import StoredFile
from formats.safe.locks.header import Envelope
from formats.safe.payload.layout import Layout, read_layout
from formats.source import chunks
from formats.storage.syscalls import copy_attributes
from sixfs.keys.policy import PreviousLocks
from sixfs.tree.documents import conflicts
from sixfs.tree.mirror.attributes import apply_changes, changed_times
from sixfs.tree.mirror.entries import Stored, StoredFolder, signature
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import Attributes, Changes, FileNode, Refused, Stale


class Document(Stored, FileNode):
    def __init__(
        self,
        mirror: Mirror,
        parent: StoredFolder,
        claim: Claim,
        status: os.stat_result,
        new: Editor | None = None,
    ) -> None:
        """A document made from a `new` editor starts open, and is not on disk before its first save."""
        super().__init__(mirror, parent, claim, status)
        self.lock = Lock()
        """Held for every use of the editor. Lookups and attributes do without it."""
        self.is_urgent = False
        """Whether even a first version must be synced, because it stands in for an older file."""
        self._editor = new
        self._users = 1 if new else 0
        self._size: int | None = 0 if new else None
        self._version: int | None = None
        self._times: Times | None = None  # what the kernel has set, for the next save to use
        self._is_saving = False
        self._is_removed = False
        self._only_emptied = False
        self._lost: Exception | None = None  # why a write is missing from the editor
        self._has_failed = False
        if new:
            new.keep_snapshot()

    @property
    def is_on_disk(self) -> bool:
        editor = self._editor
        return editor is None or not editor.is_new

    def attributes(self) -> Attributes:
        size = self._measure() if self._size is None else self._size
        attributes = Attributes.of(self.status, self.status.st_mode, size)
        if times := self._times:
            attributes.atime_ns, attributes.mtime_ns = times
        attributes.links = 0 if self._is_removed else 1
        return attributes

    def matches(self, status: os.stat_result) -> bool:
        if self._is_saving or signature(status) == signature(self.status):
            return True
        editor = self._editor
        # A backup tool's touch, chmod or hard link must not split an open file, and its locks, in two.
        if editor and os.path.samestat(status, self.status) and editor.is_current():
            self.status = status
            return True
        return False

    def open(self, flags: int, *, any_version: bool = False) -> None:
        is_writing = flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY
        if is_writing:
            self._check_writable()
        with self.lock:
            if not (self._editor and (any_version or self._is_removed)):
                self._confirm()
            with self.editing() as editor:
                if is_writing:
                    editor.keep_snapshot()
                if flags & os.O_TRUNC and editor.size:
                    editor.truncate(0)
                    self._size, self._only_emptied = 0, True
                self._users += 1

    def close(self) -> None:
        with self.lock:
            try:
                if self._users == 1 and not self._has_failed:
                    self.save()
            except Exception:
                self._leave()
                raise
            self._leave()

    def read(self, offset: int, length: int) -> bytes:
        with self.lock:
            assert self._editor
            return self._editor.read_at(offset, length)

    def write(self, offset: int, data: bytes) -> None:
        with self.lock:
            assert self._editor
            try:
                try:
                    self._editor.write_at(offset, data)
                except Damaged:
                    if self._is_removed or self._editor.is_current():
                        raise
                    self._keep_both().write_at(offset, data)
            except Exception as error:
                self._lost = error  # the kernel has already told the writer that this went well
                self._fail()
                raise
            self._size, self._only_emptied = self._editor.size, False

    def flush(self) -> None:
        """Save, unless the file has only been emptied or created to be written again.

        A shell's `> file` closes a descriptor before the first write, and that must not save an empty file.
        """
        with self.lock:
            if not self._only_emptied and not (self.is_urgent and not self.is_on_disk and not self._size):
                self.save()

    def sync(self) -> None:
        may_block()
        with self.lock:
            self.save(sync=True)

    def cut_short(self) -> None:
        with self.lock:  # emptied for new content that never came: the old version is the better one
            self._has_failed = self._has_failed or self._only_emptied

    def change(self, changes: Changes) -> None:
        self.mirror.writable()
        with self.lock:
            if changes.size is not None:
                self._resize(changes.size)
            now = self.attributes()
            times = changed_times(changes, (now.atime_ns, now.mtime_ns))
            rest = changes._replace(size=None)
            if times == (now.atime_ns, now.mtime_ns) or (self._editor and self._editor.modified):
                rest = rest._replace(atime_ns=None, mtime_ns=None)
                self._times = times if self._editor and self._editor.modified else None
            if rest != Changes():
                self._change_status(rest)

    def save(self, *, sync: bool = False) -> None:
        """The caller holds the lock."""
        editor = self._editor
        if editor is None or self._is_removed:
            return
        if self._lost:
            raise Refused(getattr(self._lost, "errno", errno.EIO), "not saved, because a write had failed")
        if not editor.modified:
            if sync:
                editor.sync()
            return
        try:
            with self._changing_disk():
                times = self._current_times() if editor.is_new else self._times
                editor.save(sync=sync or self.is_urgent, times=times)
        except Conflict:
            self._keep_both()
        except OSError as error:  # as `Refused`, it is reported whatever its errno
            self._fail()
            raise Refused(error.errno or errno.EIO, f"not saved: {error.strerror}") from error
        except Exception:
            self._fail()
            raise
        self._times, self._only_emptied = None, False

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """Yield the editor, which is opened just for this block if nobody has the file open.

        The caller holds the lock.
        """
        if self._editor is None:
            self._editor = self._open_editor()
        self._users += 1
        try:
            yield self._editor
        finally:
            self._leave()

    def locks_to_pass_on(self) -> PreviousLocks | None:
        """Return the LOCKs that the next file of this name would inherit, or None if they are unreadable."""
        with suppress(FormatError, PermissionError):
            if self._editor:
                header, salt = self._editor.keys.envelope.header, self._editor.keys.salt
            else:
                layout = self._read_layout()[0]
                header, salt = layout.header, layout.salt
            return PreviousLocks(header, self.mirror.writable().was_created_in_mount(salt))
        return None

    def reseal(self, envelope: Envelope, salt: bytes) -> None:
        """The caller holds the lock."""
        with self.editing() as editor:
            editor.reseal(envelope, salt)
            self._times = self._current_times()
            self.save(sync=True)

    @contextmanager
    def saved_over(self, editor: Editor) -> Iterator[None]:
        """Save the content as the next version of `editor`'s file, and become that file, inside the block.

        Blocks that are the same in both keep their ciphertext. The caller holds the lock.
        """
        if self._lost:
            self.save()
        with self.editing() as own:
            editor.truncate(0)
            for chunk in chunks(own):
                editor.write_at(editor.size, chunk)
            editor.save(times=self._current_times())
            copy_attributes(own.fd, editor.fd)
            with suppress(PermissionError):
                os.utime(editor.fd, ns=self._current_times())
            own.close()
            if self._users > 1:
                editor.keep_snapshot()
            with self._changing_disk():
                self._editor, self._times, self._only_emptied = editor, None, False
                yield

    def moved(self, folder: StoredFolder, claim: Claim, dir_fd: int) -> None:
        if self._editor:
            self._editor.moved(dir_fd, claim.stored)
        super().moved(folder, claim, dir_fd)

    def removed(self) -> None:
        self._is_removed = True
        self.unlist()

    def _measure(self) -> int:
        with self.lock:
            if self._size is None:
                try:
                    layout, self.status = self._read_layout()
                    self._size, self._version = layout.size, hash(layout.fingerprint)
                except FormatError:  # it stays listed, and can be deleted
                    self._size = self.status.st_size
                except PermissionError:
                    self.unlist()  # so that the size is looked for again after a chmod
                    self._size = 0
            return self._size

    def _read_layout(self) -> tuple[Layout, os.stat_result]:
        with self.place() as (dir_fd, name), StoredFile(dir_fd, name) as file:
            return read_layout(file.content), file.status

    def _confirm(self) -> None:
        with self.mirror.lock:
            if not self.is_listed or (self.is_on_disk and not self.matches(self.status_on_disk())):
                self.unlist()
                raise Stale

    def _check_writable(self) -> None:
        self.mirror.writable()
        if not self._is_removed:
            with self.place() as (dir_fd, _):
                if not os.access(".", os.W_OK, dir_fd=dir_fd, effective_ids=True):
                    raise Refused(errno.EACCES, "its folder is read-only, and a safe save needs a file there")

    def _open_editor(self) -> Editor:
        self._measure()
        context = self.mirror.context
        with self.place() as (dir_fd, name):
            editor = Editor.existing(dir_fd, name, context.keyring, context.cache)
        if hash(editor.fingerprint) != self._version:
            editor.close()
            self.unlist()
            raise Stale
        return editor

    def _leave(self) -> None:
        self._users -= 1
        if self._editor and not self._users:
            editor, self._editor, self._times = self._editor, None, None
            if editor.modified:
                self.unlist()
            editor.close()

    def _resize(self, size: int) -> None:
        may_block()
        self._check_writable()
        is_open = self._editor is not None
        if not is_open:
            self._confirm()
        with self.editing() as editor:
            editor.truncate(size)
            self._size, self._only_emptied = size, False
            if not is_open:
                self.save()

    def _change_status(self, changes: Changes) -> None:
        with self.mirror.lock:
            if self._editor:
                apply_changes(self._editor.fd, changes, self.status)
                self.status = os.fstat(self._editor.fd)
            elif not self._is_removed:
                if self.is_listed or self._version is not None:
                    self._confirm()
                self.status = self.change_on_disk(changes)

    def _current_times(self) -> Times:
        return self._times or (self.status.st_atime_ns, self.status.st_mtime_ns)

    @contextmanager
    def _changing_disk(self) -> Iterator[None]:
        """Keeps a lookup from mistaking our own save for another program's."""
        self._is_saving = True
        try:
            yield
            assert self._editor
            with self.mirror.lock:
                self.status, self._version = os.fstat(self._editor.fd), hash(self._editor.fingerprint)
        finally:
            with self.mirror.lock:
                self._is_saving = False

    def _fail(self) -> None:
        """What the kernel has cached is now neither version, so later opens must get a new node."""
        self._has_failed = self.needs_invalidation = True
        self.unlist()

    def _keep_both(self) -> Editor:
        """Leave the name to the other writer's version, and carry on in a conflict copy."""
        may_block()
        assert self._editor and self.home
        self._fail()
        with self.place() as (dir_fd, _):
            copy, lost = conflicts.save_copy(self._editor, dir_fd, self.shown_name, self._times)
        self._editor.close()
        copy.keep_snapshot()
        self._editor, self._has_failed = copy, False
        self.home.translator.admit(copy.name)
        self.mirror.problems.report(self.path, conflicts.explanation(copy.name, lost))
        return copy
