"""One version of a file that is decoded, and only read."""

import threading
from collections.abc import Callable

from formats import FormatError, Source
from formats.blocking import Lock, may_block
from formats.source import caught_up
from sixfs.stores.view import Version
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Opened, Store
from sixfs.views.content import Directory, File

Decoder = Callable[["FileVersion"], File | Directory]


class KeptOpen:
    """The one version that stays open between requests, as a search opens one member after another."""

    def __init__(self) -> None:
        self.version: HeldFile | None = None
        self._lock = threading.Lock()  # for the swap alone

    def keep(self, version: "HeldFile | None") -> None:
        if version:
            version.hold()
        with self._lock:
            self.version, earlier = version, self.version
        if earlier:
            earlier.release()


class HeldFile:
    """A `Source` of stored bytes. It is open only while it is held, so any number of files can be known."""

    def __init__(self, store: Store, entry: Entry, stored: Entry) -> None:
        """`stored` is one version, as `store` describes it. `entry` says where the file is by now."""
        self.stored, self.size, self._store, self._entry = stored, stored.stat.size or 0, store, entry
        self._lock = threading.Lock()  # guards the two fields below
        self._holders = 0
        self._opened: Opened | None = None

    def hold(self) -> Source:
        with self._lock:
            if self._opened is None:
                stored, entry = self.stored, self._entry
                stored.folder, stored.stored = entry.folder, entry.stored
                self._opened = self._store.open(stored, True)
            self._holders += 1
            return self._opened.source

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._opened and not self._holders:
                self._opened.close()
                self._opened = None

    def let_go(self, *, is_ours: bool = True) -> None:
        with self._lock:
            opened = self._opened
            self._holders += bool(opened)
        if opened:
            try:
                opened.let_go(is_ours=is_ours)
            finally:
                self.release()

    def catch_up(self) -> None:
        """Take in what has been appended meanwhile. Only the decoding of this version asks for that."""
        source = self.hold()
        try:
            self.size = caught_up(source)
        finally:
            self.release()

    def read_at(self, offset: int, length: int) -> bytes:
        source = self.hold()
        try:
            return source.read_at(offset, min(length, self.size - offset))
        finally:
            self.release()


class FileVersion(HeldFile, Version):
    """One version of a file. What is inside is worked out when it is first needed, and so is any damage."""

    known: File | Directory | None = None
    earlier: tuple[object, File | Directory] | None = None
    """The lineage and the content of the last decoded version that this one may continue."""
    _damage: FormatError | None = None

    def __init__(self, store: Store, entry: Entry, stored: Entry, decode: Decoder, is_remote: bool) -> None:
        HeldFile.__init__(self, store, entry, stored)
        Version.__init__(self, stored.stat.mtime_ns)
        self.is_remote, self._decode = is_remote, decode
        self._decoding = Lock()  # so that all who wait share one run

    def content(self) -> File | Directory:
        if self.known is None:
            with self._decoding:
                if self._damage:
                    raise type(self._damage)(*self._damage.args)
                if self.known is None:
                    may_block()
                    self.hold()
                    try:
                        self.known = self._decode(self)
                    except FormatError as error:
                        self._damage = type(error)(*error.args)
                        raise
                    finally:
                        self.release()
        return self.known
