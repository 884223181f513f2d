"""Changing a SAFE file: reads, writes and truncation, then a save that is all or nothing."""

import errno
import os
from collections.abc import Callable, Hashable
from typing import Self

from formats.blocking import may_block, no_return
from formats.cache import Cache
from formats.errors import Conflict, Damaged, failure
from formats.safe.editing.commits import holds
from formats.safe.editing.draft import Draft
from formats.safe.editing.target import Target, Times
from formats.safe.locks.header import Envelope
from formats.safe.locks.keyring import Keyring
from formats.safe.payload.blocks import SALT_SIZE, PayloadKeys
from formats.safe.payload.layout import Layout
from formats.safe.payload.reader import MAX_BLOCKS, QUICK_BLOCKS, Reader, unlocked_reader
from formats.source import Closing, chunks
from formats.storage.capabilities import Capabilities
from formats.storage.pending import PendingFile
from formats.storage.place import Place, free_bytes
from formats.storage.syscalls import sync_folder

LARGE_GAP = 16 << 20
QUICK_SIZE = 256 << 10


class Editor(Closing):
    """A SAFE file, open for change. It is a `Source` of the plaintext, but not thread-safe.

    Only `save` touches the file: changes that were not saved are dropped on closing.
    """

    _new_keys: Callable[[], PayloadKeys]

    def __init__(
        self, dir_fd: int, name: str, cache: Cache | None, capabilities: Capabilities | None = None
    ) -> None:
        self.place = Place(dir_fd, name, capabilities)
        self.target = Target(self.place)
        self.modified = False
        self._cache = cache
        self._base: Reader | None = None
        self._draft: Draft | None = None
        self._keeps_snapshot = False

    def close(self) -> None:
        try:
            self.target.close()
        finally:
            self._drop_draft()

    @classmethod
    def existing(
        cls,
        dir_fd: int,
        name: str,
        keyring: Keyring,
        cache: Cache | None = None,
        capabilities: Capabilities | None = None,
    ) -> Self:
        """`cache` remembers checked block tables, so that opening a large file again costs little."""
        self = cls(dir_fd, name, cache, capabilities)
        with self.closed_on_error():
            layout = self.target.open()
            known = cache.peek(self._table_key(layout)) if cache and layout.count > QUICK_BLOCKS else None
            self._set_base(unlocked_reader(layout, keyring, known))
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
        capabilities: Capabilities | None = None,
    ) -> Self:
        """A file that gets its name at its first save. `envelope` is not called before it is written."""
        self = cls(dir_fd, name, cache, capabilities)
        with self.closed_on_error():
            self.target.create(mode)
        self._new_keys = lambda: PayloadKeys(envelope(), salt or os.urandom(SALT_SIZE))
        self.modified = True
        return self

    @property
    def name(self) -> str:
        return self.place.name

    @property
    def size(self) -> int:
        content = self._draft or self._base
        return content.size if content else 0

    @property
    def size_in_memory(self) -> int:
        return self.target.size_in_memory + (self._draft.size_in_memory if self._draft else 0)

    @property
    def is_new(self) -> bool:
        return self.target.stored is None

    @property
    def keys(self) -> PayloadKeys:
        return (self._draft or self._base or self._changing()).keys

    @property
    def layout(self) -> Layout | None:
        """That of the version that was opened or last saved."""
        return self._base.layout if self._base else None

    @property
    def fingerprint(self) -> Hashable:
        """Identifies the version that was opened or last saved."""
        return self._base.layout.fingerprint if self._base else None

    @property
    def fd(self) -> int:
        """The file that was opened or last saved, or the one that stands for a new file until then."""
        return self.target.fd

    def read_at(self, offset: int, length: int) -> bytes:
        content = self._draft or self._base
        return content.read_at(offset, length) if content else b""

    def view_at(self, offset: int, length: int) -> bytes | memoryview:
        """As `read_at`, with fewer copies while nothing has changed."""
        if self._base and not self._draft:
            return self._base.view_at(offset, length)
        return self.read_at(offset, length)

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

    def spill(self) -> None:
        """Keep no more of the changes in memory than the last block."""
        if self._draft:
            self._draft.spill()

    def revert(self) -> None:
        """Drop the changes to a file that has been saved before."""
        self._drop_draft()

    def relock(self, envelope: Envelope) -> None:
        """Give a file with no unsaved changes other LOCKs around the same CEK. No block is sealed again."""
        assert self._base and not self._draft
        self._draft = Draft(PayloadKeys(envelope, self._base.keys.salt), self._base, self.target.new_file)
        self.modified = True

    def reseal(self, envelope: Envelope, salt: bytes | None = None) -> None:
        """Encrypt the content anew, under another CONFIG, other LOCKs and a new payload salt."""
        may_block()
        draft = Draft(PayloadKeys(envelope, salt or os.urandom(SALT_SIZE)), None, self.target.new_file)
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
        if not self.place.capabilities.is_local:
            self.target.set_aside()
            return
        if self._base and not self._draft and not self._keeps_snapshot:
            layout = self.target.read_layout(snapshot=True)
            if layout.fingerprint == self.fingerprint:
                self._set_base(Reader(layout, self._base.keys, self._base.table))
        self._keeps_snapshot = True

    def moved(self, dir_fd: int, name: str) -> None:
        """Follow the file to the name that the caller gave it."""
        self.place.move(dir_fd, name)

    def is_current(self) -> bool:
        """Whether the name still holds the version that was opened or last saved."""
        return holds(self.place, self.fingerprint)

    def prepare_save(self, *, sync: bool) -> None:
        """Call `may_block()` if a save would be slow. It changes nothing, and `save` calls it too."""
        if self._must_sync(sync) or self.size > QUICK_SIZE:
            may_block()
        self._changing()

    def save(self, *, sync: bool = True, times: Times | None = None) -> None:
        """Make the changes the file's next version, or raise and leave it as it was.

        Only a file's first version may do without `sync`, as there is no older one to lose.
        """
        if not self.modified:
            return
        self.prepare_save(sync=sync)
        no_return()
        draft, sync = self._changing(), self._must_sync(sync)
        try:
            changed = draft.settle()
            if self.layout and (journal := self.target.shared_journal()):
                self.target.overwrite(draft, changed, self.layout, journal)
                self.target.set_times(times)
                self._saved(draft)
                return
            if self.layout:
                with self.target.patched(draft, changed) as is_patched:
                    if is_patched:
                        self.target.set_times(times)
                        self._saved(draft)
                        return
            file, base = draft.write_out(changed), self.layout
            layout = self.target.replace(file, base, draft.keys.envelope, times, sync=sync)
        except Damaged:
            if not self.is_new and not self.is_current():
                raise Conflict from None
            raise
        self._saved(draft, layout)
        if sync:
            sync_folder(self.place.dir_fd)

    def sync(self) -> None:
        """Make an earlier save without `sync` durable."""
        may_block()
        self.target.sync()

    def write_out(self) -> PendingFile:
        """The content as a whole SAFE file with no name, which lasts until the next change."""
        draft = self._changing()
        return draft.write_out(draft.settle())

    def save_as(self, file: PendingFile, times: Times | None = None) -> None:
        """As `save`, for a file from `write_out` that the caller has synced, perhaps with many others."""
        draft = self._changing()
        self._saved(draft, self.target.replace(file, self.layout, draft.keys.envelope, times, sync=False))

    def _must_sync(self, is_asked: bool) -> bool:
        """Over a network, a write that failed may not show before a sync."""
        return is_asked or not self.is_new or not self.place.capabilities.is_local

    def _saved(self, draft: Draft, layout: Layout | None = None) -> None:
        self._drop_draft()
        layout = layout or self.target.read_layout(draft.keys.envelope.header, snapshot=self._keeps_snapshot)
        self._set_base(Reader(layout, draft.keys, draft.table()))

    def _set_base(self, base: Reader) -> None:
        self._base = base
        if self._cache and base.layout.count > QUICK_BLOCKS:
            self._cache.put(self._table_key(base.layout), base.table)

    def _table_key(self, layout: Layout) -> tuple[object, ...]:
        status = self.target.status()
        return Editor, layout.commitment, layout.accumulator, layout.size, status.st_ino, status.st_ctime_ns

    def _changing(self) -> Draft:
        if self._draft is None:
            if not self.place.capabilities.is_local:
                self.target.set_aside()
            self._draft = Draft(
                self._base.keys if self._base else self._new_keys(), self._base, self.target.new_file
            )
        return self._draft

    def _check_room(self, size: int) -> None:
        """SAFE has no holes, so a gap that cannot be stored is refused before anything is spent on it."""
        if size > MAX_BLOCKS * self.keys.config.block_size:
            raise failure(errno.EFBIG)
        gap = size - self.size
        if gap > LARGE_GAP and (free := free_bytes(self.place.dir_fd)) is not None and gap > free:
            raise failure(errno.ENOSPC)

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft.close()
        self._draft, self.modified = None, False
