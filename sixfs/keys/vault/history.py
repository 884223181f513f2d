"""The versions of a vault's files that this machine has replaced, so that it can tell if one comes back."""

import hashlib
import os
import threading
from contextlib import suppress

from formats.storage.pending import created
from sixfs.keys.vault.tokens import looks_hidden
from sixfs.paths import make_private, own_folder

KEPT = 100_000
ROLLED_BACK = (
    "rolled back: this machine has replaced this version; to keep it, name it to 'sixfs vault adopt'"
)

_NAME_SIZE, _VERSION_SIZE = 5, 10
_RECORD = 1 + _NAME_SIZE + _VERSION_SIZE
_REPLACED, _RESTORED = b"-", b"+"


class History:
    """A file that every process appends to. It has only digests of stored paths, and parts of accumulators.

    It is a help, and no save fails for lack of it.
    """

    def __init__(self, root: str) -> None:
        """Each copy of a vault has its own, since one that lags behind has not gone back."""
        self._path = own_folder("state") / "replaced" / hashlib.sha256(os.fsencode(root)).hexdigest()[:32]
        self._lock = threading.Lock()  # guards the three fields below
        self._versions: set[bytes] = set()
        self._names: set[bytes] = set()
        self._read = 0, 0  # the file's inode, and how much of it

    def replaced(self, path: str, accumulator: bytes) -> None:
        if accumulator:
            self._append(_REPLACED + _version(path, accumulator))

    def restored(self, path: str, accumulator: bytes) -> None:
        """The user has given this version its name again."""
        if self.has(path, accumulator):
            self._append(_RESTORED + _version(path, accumulator))

    def has(self, path: str, accumulator: bytes) -> bool:
        return self.has_path(path) and _version(path, accumulator) in self._versions

    def has_path(self, path: str) -> bool:
        self._catch_up()
        return bool(self._names) and _version(path, b"") in self._names

    def _append(self, record: bytes) -> None:
        with suppress(OSError):
            if not os.path.exists(self._path):
                make_private(self._path.parent)
            with open(self._path, "ab", buffering=0) as file:
                if torn := file.tell() % _RECORD:
                    file.truncate(file.tell() - torn)
                file.write(record)
                is_full = file.tell() > 2 * KEPT * _RECORD
            if is_full:
                latest = self._path.read_bytes()[-KEPT * _RECORD :]
                with created(self._path, overwrite=True) as shorter:
                    shorter.write(latest)

    def _catch_up(self) -> None:
        if not os.access(self._path, os.R_OK):
            return
        with self._lock, suppress(OSError):
            status = os.stat(self._path)
            if (status.st_ino, status.st_size) == self._read:
                return
            if status.st_ino != self._read[0] or status.st_size < self._read[1]:
                self._versions, self._names, self._read = set(), set(), (status.st_ino, 0)
            with open(self._path, "rb") as file:
                file.seek(self._read[1])
                while len(record := file.read(_RECORD)) == _RECORD:
                    (self._versions.add if record[:1] == _REPLACED else self._versions.discard)(record[1:])
                    self._names.add(record[1 : 1 + _NAME_SIZE])
                self._read = status.st_ino, file.tell() - len(record)


def _version(path: str, accumulator: bytes) -> bytes:
    """A hidden name says which folder it belongs in, wherever that moves."""
    name = os.path.basename(path)
    return (
        hashlib.sha256(os.fsencode(name if looks_hidden(name) else path)).digest()[:_NAME_SIZE]
        + accumulator[:_VERSION_SIZE]
    )
