"""Decides who can open a file that is created in the mount."""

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

VACANCY_LIFE = 15.0
MARK_SIZE = SALT_SIZE // 2


class Vacancy(NamedTuple):
    """What is remembered of a SAFE file whose name was just renamed away or deleted."""

    header: Header
    was_newcomer: bool
    was_deleted: bool = False
    """If it was renamed away, its heir is the same document as an editor saved it, and no newcomer."""


class Locksmith:
    """A newcomer is a file that was created in this mount, and so may be an editor's temporary file.

    Half of a newcomer's payload salt is a MAC of the other half. That follows the file through any
    renames and costs no memory, and it looks random to anyone else.
    """

    def __init__(self, keyring: Keyring, new_envelope: Callable[[], Envelope]) -> None:
        self.new_envelope = new_envelope
        self._keyring = keyring
        self._secret = os.urandom(32)
        self._lock = threading.Lock()  # guards the vacancies
        self._vacancies: OrderedDict[str, tuple[float, Vacancy]] = OrderedDict()

    def salt(self, *, for_newcomer: bool) -> bytes:
        half = os.urandom(MARK_SIZE)
        return half + (self._mark(half) if for_newcomer else os.urandom(MARK_SIZE))

    def is_newcomer(self, salt: bytes) -> bool:
        return salt[MARK_SIZE:] == self._mark(salt[:MARK_SIZE])

    def vacate(self, path: str, vacancy: Vacancy) -> None:
        with self._lock:
            self._vacancies.pop(path, None)
            self._vacancies[path] = time.monotonic() + VACANCY_LIFE, vacancy
            self._expire()

    def vacancy(self, path: str) -> Vacancy | None:
        with self._lock:
            self._expire()
            return self._vacancies.get(path, (0.0, None))[1]

    def inherit(self, vacancy: Vacancy) -> Envelope | None:
        """None for LOCKs so damaged that nobody could open them."""
        try:
            return self._keyring.unlock(vacancy.header)
        except Damaged:
            return None
        except Locked as error:
            raise Locked(f"it would replace a file that cannot be opened: {error}") from None

    def _mark(self, half: bytes) -> bytes:
        return hashlib.blake2b(half, key=self._secret, digest_size=MARK_SIZE).digest()

    def _expire(self) -> None:
        while self._vacancies and next(iter(self._vacancies.values()))[0] < time.monotonic():
            self._vacancies.popitem(last=False)
