"""What is remembered of one version of a SAFE file, and reading that version."""

from formats import BytesSource
from formats.cache import Cache
from formats.safe import Keyring
from formats.safe.editing.stored import StoredFile
from formats.safe.locks.header import Envelope, Header, read_header
from formats.safe.payload.layout import Layout, read_layout
from formats.safe.payload.reader import QUICK_BLOCKS, Reader, checked_reader
from formats.storage.copies import CopyableFile
from sixfs.keys.sealing import Seal
from sixfs.vfs.budgets import Descriptors
from sixfs.vfs.entries import Stale
from sixfs.vfs.store import Opened

LARGEST_COPY = 128 << 10
"""A reader gets a file of up to this size in memory, so that it keeps its version whatever others do."""


class Summary:
    """A document's `decoded`. Each step of an open leaves its result here, and the next open skips it."""

    __slots__ = (
        *("fingerprint", "salt", "accumulator", "_header", "is_unread", "settled"),
        *("cek", "keys", "is_checked", "seen_at", "unsaved"),
    )

    def __init__(self, layout: Layout | None, *, is_unread: bool = False) -> None:
        """A file that is damaged or unreadable has no `layout`, and nor has one that is not read yet."""
        self.learn(layout)
        self.is_unread = is_unread
        self.settled: object = None
        """A signature that this version is known to have, and that no later one can get."""
        self.cek = b""
        self.keys: object = None
        """The `state` in which the keyring gave its content key, and would do so again."""
        self.is_checked = False
        """Whether its payload has passed the checks of an open."""
        self.seen_at = -1
        """The filesystem's count of moves when the recipient policy last saw it, and had nothing to say."""
        self.unsaved: Seal | None = None
        """While it has a draft, the LOCKs and the salt that the next save will have."""

    def learn(self, layout: Layout | None) -> None:
        self.fingerprint = layout and hash(layout.fingerprint)
        self.salt, self.accumulator = (layout.salt, layout.accumulator) if layout else (b"", b"")
        self._header = layout.header.text if layout and layout.header.is_small else None
        self.is_unread = False

    def header(self) -> Header | None:
        """Only a small one is kept, and only as text, since a large tree has many."""
        return read_header(BytesSource(self._header)) if self._header else None

    def unlocked(self, envelope: Envelope, keyring: Keyring, state: object) -> None:
        self.cek, self.keys = envelope.cek, state if keyring.still_opens(envelope.header) else None


class Plaintext(Opened):
    """A version that is open for reading. The kernel mostly has its pages, so the rest waits for a read."""

    _reader: Reader | None = None
    _file: CopyableFile | None = None

    def __init__(self, file: StoredFile, summary: Summary, cache: Cache, budget: Descriptors) -> None:
        """It takes the file over."""
        self.source, self._summary, self._cache, self._budget = self, summary, cache, budget
        if file.size <= LARGEST_COPY:
            self._copy = file.read_and_close()
            return
        with file.closed_on_error():
            if not file.capabilities.is_local:
                file.set_aside(if_small=True)
            budget.take(1)
        self._file = file

    @property
    def size(self) -> int:
        return self.reader().size

    def close(self) -> None:
        del self.source  # or its content would wait for the garbage collector
        if self._file:
            self._budget.give_back(1)
            self._file.close()

    def layout(self) -> Layout:
        layout = read_layout(self._file.content if self._file else BytesSource(self._copy))
        if hash(layout.fingerprint) != self._summary.fingerprint and not self._summary.is_unread:
            raise Stale
        return layout

    def check(self, layout: Layout, keyring: Keyring, state: object) -> None:
        """Open its LOCKs, unless the keyring has done so in this `state`, and check its payload."""
        summary, header = self._summary, layout.header
        envelope = (
            Envelope(header, summary.cek)
            if summary.keys is state
            else keyring.unlock_payload(header, layout.salt)
        )
        reader = self._checked(layout, envelope)
        if summary.keys is not state:
            keyring.vet(header, layout.salt, reader)
            summary.unlocked(envelope, keyring, state)
        self._reader, summary.is_checked = reader, True

    def reader(self) -> Reader:
        if self._reader is None:
            layout = self.layout()
            self._reader = self._checked(layout, Envelope(layout.header, self._summary.cek))
        return self._reader

    def read_at(self, offset: int, length: int) -> bytes:
        return self.reader().read_at(offset, length)

    def view_at(self, offset: int, length: int) -> bytes | memoryview:
        return (self._reader or self.reader()).view_at(offset, length)

    def _checked(self, layout: Layout, envelope: Envelope) -> Reader:
        """A large file's block table is kept, so that opening it again costs little."""
        if layout.count <= QUICK_BLOCKS:
            return checked_reader(layout, envelope)
        reader = checked_reader(layout, envelope, self._cache.peek(self._summary))
        self._cache.put(self._summary, reader.table)
        return reader
