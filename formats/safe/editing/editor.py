"""Changing a SAFE file: reads, writes and truncation, then a save that is all or nothing."""

import errno
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import Damaged, FormatError
from formats.safe.editing.draft import Draft
from formats.safe.editing.stored import StoredFile
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keyring import Keyring
from formats.safe.payload.blocks import SALT_SIZE, PayloadKeys
from formats.safe.payload.layout import Layout, read_layout
from formats.safe.payload.reader import MAX_BLOCKS, QUICK_BLOCKS, Reader, checked_reader
from formats.source import Closing, chunks
from formats.storage.pending import PendingFile
from formats.storage.snapshot import Snapshot
from formats.storage.syscalls import copy_attributes

LARGE_GAP = 16 << 20
QUICK_SIZE = 256 << 10

Times = tuple[int, int]
"""Access and modification time, in nanoseconds."""


class Conflict(FormatError):
    """Something else changed or created the file meanwhile. Nothing was written."""

    def __init__(self) -> None:
        super().__init__("something else changed the file while it was being edited")


class Editor(Closing):
    """A SAFE file, open for change. It is a `Source` of the plaintext, but not thread-safe.

    Only `save` touches the file: changes that were not saved are dropped on closing.
    """

    _new_keys: Callable[[], PayloadKeys]

    def __init__(self, dir_fd: int, name: str, cache: Cache | None) -> None:
        super().__init__()
        self.name = name
        self.modified = False
        self._dir_fd = os.dup(dir_fd)
        self._cache = cache
        self._stored: StoredFile | None = None
        self._base: Reader | None = None
        self._draft: Draft | None = None
        self._spare: PendingFile | None = None  # a new file's first temporary file, until the draft takes it
        self._new_fd: int | None = None
        self._keeps_snapshot = False
        self._snapshot: Snapshot | None = None
        self._resources.callback(self._release)

    @classmethod
    def existing(cls, dir_fd: int, name: str, keyring: Keyring, cache: Cache | None = None) -> Self:
        """`cache` remembers checked block tables, so that opening a large file again costs little."""
        self = cls(dir_fd, name, cache)
        with self._closed_on_error():
            self._stored = StoredFile(dir_fd, name)
            layout = read_layout(self._stored.content)
            known = cache.peek(self._table_key(layout)) if cache else None
            self._set_base(checked_reader(layout, keyring.unlock(layout.header), known))
        return self

    @classmethod
    def new(
        cls,
        dir_fd: int,
        name: str,
        envelope: Callable[[], Envelope],
        *,
        mode: int = 0o666,
        salt: bytes | None = None,
        cache: Cache | None = None,
    ) -> Self:
        """A file that gets its name at its first save. `envelope` is not called before it is written."""
        self = cls(dir_fd, name, cache)
        with self._closed_on_error():
            self._spare = PendingFile(dir_fd, mode)
            self._new_fd = os.dup(self._spare.fd)
        self._new_keys = lambda: PayloadKeys(envelope(), salt or os.urandom(SALT_SIZE))
        self.modified = True
        return self

    @property
    def size(self) -> int:
        content = self._draft or self._base
        return content.size if content else 0

    @property
    def is_new(self) -> bool:
        return self._stored is None

    @property
    def keys(self) -> PayloadKeys:
        return (self._draft or self._base or self._changing()).keys

    @property
    def fingerprint(self) -> Hashable:
        """Identifies the version that was opened or last saved."""
        return self._base.layout.fingerprint if self._base else None

    @property
    def fd(self) -> int:
        """The descriptor that holds the file's owner, mode and times, even before its first save."""
        fd = self._stored.fd if self._stored else self._new_fd
        assert fd is not None
        return fd

    def read_at(self, offset: int, length: int) -> bytes:
        content = self._draft or self._base
        return content.read_at(offset, length) if content else b""

    def write_at(self, offset: int, data: bytes) -> None:
        if data:
            self._check_room(offset + len(data))
            draft = self._changing()
            if draft.would_copy(offset + len(data)):
                may_block()
            self.modified = True
            draft.write_at(offset, bytes(data))

    def truncate(self, size: int) -> None:
        if size != self.size:
            self._check_room(size)
            self._changing().truncate(size)
            self.modified = True

    def relock(self, envelope: Envelope) -> None:
        """Give a file with no unsaved changes other LOCKs around the same CEK. No block is sealed again."""
        assert self._base and not self._draft
        self._draft = Draft(PayloadKeys(envelope, self._base.keys.salt), self._base, self._new_file)
        self.modified = True

    def reseal(self, envelope: Envelope, salt: bytes | None = None) -> None:
        """Encrypt the content anew, under another CONFIG, other LOCKs and a new payload salt."""
        may_block()
        draft = Draft(PayloadKeys(envelope, salt or os.urandom(SALT_SIZE)), None, self._new_file)
        try:
            for chunk in chunks(self):
                draft.write_at(draft.size, chunk)
        except BaseException:
            draft.close()
            raise
        self._drop_draft()
        self._draft, self.modified = draft, True

    def keep_snapshot(self) -> None:
        """From now on, hold on to the saved version, in case another program overwrites it in place."""
        if self._base and not self._draft and not self._keeps_snapshot:
            layout = self._read_layout(snapshot=True)
            if layout.fingerprint == self._base.layout.fingerprint:
                self._base = Reader(layout, self._base.keys, self._base.table)
        self._keeps_snapshot = True

    def moved(self, dir_fd: int, name: str) -> None:
        """Follow the file to the name that the caller gave it."""
        os.dup2(dir_fd, self._dir_fd, inheritable=False)
        self.name = name

    def is_current(self) -> bool:
        """Whether the name still holds the version that was opened or last saved."""
        try:
            with StoredFile(self._dir_fd, self.name) as found:
                return self._is_base(found)
        except (OSError, FormatError):
            return False

    def save(self, *, sync: bool = True, times: Times | None = None) -> None:
        """Make the changes the file's next version, or raise and leave it as it was.

        Only a file's first version may do without `sync`, as there is no older one to lose.
        """
        if not self.modified:
            return
        sync = sync or not self.is_new
        if sync or self.size > QUICK_SIZE:
            may_block()
        draft = self._changing()
        try:
            changed = draft.settle()
            if not self._patch(draft, changed, times):
                self._replace(draft, changed, times, sync=sync)
        except Damaged:
            if self._stored and not self.is_current():
                raise Conflict from None
            raise

    def sync(self) -> None:
        """Make an earlier save without `sync` durable."""
        may_block()
        os.fsync(self.fd)
        os.fsync(self._dir_fd)

    def write_out(self) -> PendingFile:
        """The content as a whole SAFE file with no name, which lasts until the next change."""
        draft = self._changing()
        return draft.write_out(draft.settle())

    def _patch(self, draft: Draft, changed: list[int], times: Times | None) -> bool:
        """Save in place through the journal, if that is possible and writes less than a new file would."""
        stored, base, count = self._stored, self._base, draft.count
        if stored is None or base is None or draft.keys is not base.keys:
            return False
        if changed and not (2 * len(changed) < count and base.layout.can_patch(count)):
            return False
        with self._committing() as found:
            if found is not stored or (changed and not stored.can_patch()):
                return False
            if changed:
                size, landmarks = base.layout.file_size(draft.size), base.layout.landmarks(count)
                if self._snapshot:
                    self._snapshot.release()
                stored.patch(self._dir_fd, self.name, size, landmarks, draft.patches(changed))
            _set_times(stored.fd, times)
            self._saved(draft)
        return True

    def _replace(self, draft: Draft, changed: list[int], times: Times | None, *, sync: bool) -> None:
        """Save as a whole new file, which takes the name in one step."""
        file = draft.write_out(changed)
        copy_attributes(self.fd, file.fd)
        _set_times(file.fd, times)
        if sync:
            os.fsync(file.fd)
        with ExitStack() as stack:
            fresh = stack.enter_context(StoredFile(self._dir_fd, self.name, fresh=file.fd))
            with self._committing() as found:
                try:
                    file.publish(self._dir_fd, self.name, replace=found is not None)
                except FileExistsError:
                    raise Conflict from None
            stack.pop_all()
        self._close_stored()
        self._stored = fresh
        self._saved(draft)
        if sync:
            os.fsync(self._dir_fd)

    @contextmanager
    def _committing(self) -> Iterator[StoredFile | None]:
        """Hold the commit lock of the file that has our name, or raise `Conflict` if it is not our base.

        This yields None if the name should be free. A file that was deleted meanwhile is simply put back.
        """
        with ExitStack() as stack:
            found = self._stored
            if found and not found.is_at(self._dir_fd, self.name):
                try:
                    found = stack.enter_context(StoredFile(self._dir_fd, self.name))
                except FileNotFoundError:
                    found = None
            if found:
                stack.enter_context(found.commit_lock())
                if found is self._stored and self._snapshot and self._snapshot.is_contested():
                    raise Conflict
                found.recover(self._dir_fd, self.name)
                if not found.is_at(self._dir_fd, self.name) or not self._is_base(found):
                    raise Conflict
            yield found

    def _is_base(self, found: StoredFile) -> bool:
        with suppress(FormatError):
            return read_layout(found.content).fingerprint == self.fingerprint
        return False

    def _saved(self, draft: Draft) -> None:
        self._drop_draft()
        layout = self._read_layout(draft.keys.envelope.header, snapshot=self._keeps_snapshot)
        self._set_base(Reader(layout, draft.keys, draft.table()))

    def _read_layout(self, header: Header | None = None, *, snapshot: bool) -> Layout:
        assert self._stored
        self._drop_snapshot()
        if snapshot:
            self._snapshot = Snapshot(self._stored, self._stored.content, self._new_file)
        return read_layout(self._snapshot or self._stored.content, header)

    def _set_base(self, base: Reader) -> None:
        self._base = base
        if self._cache and base.layout.count > QUICK_BLOCKS:
            self._cache.put(self._table_key(base.layout), base.table)

    def _table_key(self, layout: Layout) -> tuple[object, ...]:
        status = os.fstat(self.fd)
        return Editor, layout.commitment, layout.accumulator, layout.size, status.st_ino, status.st_ctime_ns

    def _changing(self) -> Draft:
        if self._draft is None:
            self._draft = Draft(
                self._base.keys if self._base else self._new_keys(), self._base, self._new_file
            )
        return self._draft

    def _new_file(self) -> PendingFile:
        spare, self._spare = self._spare, None
        return spare or PendingFile(self._dir_fd, 0o600)

    def _check_room(self, size: int) -> None:
        """SAFE has no holes, so a gap that cannot be stored is refused before anything is spent on it."""
        if size > MAX_BLOCKS * self.keys.config.block_size:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        if size - self.size > LARGE_GAP:
            space = os.fstatvfs(self._dir_fd)
            if space.f_blocks and size - self.size > space.f_bavail * space.f_frsize:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft.close()
        self._draft, self.modified = None, False

    def _drop_snapshot(self) -> None:
        if self._snapshot:
            self._snapshot.close()
        self._snapshot = None

    def _close_stored(self) -> None:
        self._drop_snapshot()
        if self._stored:
            self._stored.close()
        elif self._new_fd is not None:
            os.close(self._new_fd)

    def _release(self) -> None:
        self._drop_draft()
        self._close_stored()
        if self._spare:
            self._spare.close()
        os.close(self._dir_fd)


def _set_times(fd: int, times: Times | None) -> None:
    if times:
        with suppress(PermissionError):  # only the owner may choose them
            os.utime(fd, ns=times)
