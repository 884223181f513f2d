"""The recipient policy: whether a file that is created in the mount inherits LOCKs or gets the default."""

import hashlib
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from formats import Damaged, Locked
from formats.safe import Keyring
from formats.safe.locks.header import Envelope, Header
from formats.safe.payload.blocks import SALT_SIZE

SAVE_WINDOW = 15.0
"""How many seconds an editor may take between freeing a file's name and creating it again."""
MARK_SIZE = SALT_SIZE // 2


class PreviousLocks(NamedTuple):
    """The LOCKs of a SAFE file that is losing its name, for the next file of that name to inherit."""

    header: Header
    created_in_mount: bool
    was_deleted: bool = False
    """False if it was renamed away or replaced, which is how an editor saves the same document."""


class RecipientPolicy:
    """A file that was created in this mount may be an editor's temporary file, and so is treated apart.

    For example, `sed -i` writes `sedAb12Cd` and renames it over `notes.txt`. Since that file was created in
    the mount, it takes the LOCKs of `notes.txt`. An older file that is renamed keeps its own.

    Such a file is marked by its payload salt, half of which is a MAC of the other half. The mark follows
    the file through any renames and costs no memory, and it looks random to anyone else.
    """

    def __init__(self, keyring: Keyring, new_envelope: Callable[[], Envelope]) -> None:
        """`new_envelope` makes the default LOCKs, for a file that inherits none."""
        self.new_envelope = new_envelope
        self._keyring = keyring
        self._secret = os.urandom(32)
        self._lock = threading.Lock()  # guards the field below
        self._previous: OrderedDict[str, tuple[float, PreviousLocks]] = OrderedDict()

    def salt(self, *, created_in_mount: bool) -> bytes:
        half = os.urandom(MARK_SIZE)
        return half + (self._mark(half) if created_in_mount else os.urandom(MARK_SIZE))

    def was_created_in_mount(self, salt: bytes) -> bool:
        return salt[MARK_SIZE:] == self._mark(salt[:MARK_SIZE])

    def remember(self, path: str, previous: PreviousLocks) -> None:
        """Note that a file has just left `path`. Its LOCKs are kept for `SAVE_WINDOW`."""
        with self._lock:
            self._previous.pop(path, None)
            self._previous[path] = time.monotonic() + SAVE_WINDOW, previous
            self._expire()

    def previous_locks(self, path: str) -> PreviousLocks | None:
        with self._lock:
            self._expire()
            return self._previous.get(path, (0.0, None))[1]

    def inherit(self, previous: PreviousLocks) -> Envelope | None:
        """Open the LOCKs for a new file to use. The result is None if they are too damaged for anyone."""
        try:
            return self._keyring.unlock(previous.header)
        except Damaged:
            return None
        except Locked as error:
            raise Locked(f"it would replace a file that cannot be opened: {error}") from None

    def _mark(self, half: bytes) -> bytes:
        return hashlib.blake2b(half, key=self._secret, digest_size=MARK_SIZE).digest()

    def _expire(self) -> None:
        while self._previous and next(iter(self._previous.values()))[0] < time.monotonic():
            self._previous.popitem(last=False)
