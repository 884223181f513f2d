"""AES-256-GCM under a key from Argon2id (section 8)."""

import os
import threading
from collections.abc import Callable, Iterable

from formats.blocking import Lock, may_block
from formats.errors import Damaged, Locked

NONCE_SIZE = 12
TAG_SIZE = 16
KEY_SIZE = 32
ARGON2_PASSES = 3
ARGON2_KIB = 65536

Passphrases = str | bytes | Callable[[], Iterable[bytes]] | None
"""One passphrase, or a function that gives those to try and is called only once one is needed."""

_argon2_slots = threading.Semaphore(2)  # each run takes 64 MiB


class Cipher:
    def __init__(self, passphrase: str | bytes, archive_uuid: bytes) -> None:
        from argon2.low_level import Type, hash_secret_raw
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        secret = passphrase.encode() if isinstance(passphrase, str) else passphrase
        with _argon2_slots:
            key = hash_secret_raw(secret, archive_uuid, ARGON2_PASSES, ARGON2_KIB, 1, KEY_SIZE, Type.ID)
        self._aead = AESGCM(key)

    def seal(self, data: bytes) -> bytes:
        nonce = os.urandom(NONCE_SIZE)
        return nonce + self._aead.encrypt(nonce, data, None)

    def open(self, payload: bytes) -> bytes | None:
        """Decrypt a payload. The result is None if its tag is wrong."""
        from cryptography.exceptions import InvalidTag

        if len(payload) < NONCE_SIZE + TAG_SIZE:
            return None
        try:
            return self._aead.decrypt(payload[:NONCE_SIZE], memoryview(payload)[NONCE_SIZE:], None)
        except InvalidTag:
            return None


class KeySearch:
    """Finds the passphrase that fits. The format has no check value, so only a block's tag can tell."""

    def __init__(self, passphrases: Passphrases, archive_uuid: bytes | None) -> None:
        self._passphrases = passphrases
        self._archive_uuid = archive_uuid
        self._lock = Lock()  # so that all who wait share one run of Argon2
        self._derived: dict[str | bytes, Cipher] = {}
        self._found: Cipher | None = None

    def cipher(self, payloads: Iterable[bytes]) -> Cipher:
        """The key that opens one of `payloads`, which are read only while it is unknown."""
        if self._found is None:
            may_block()
            with self._lock:
                self._found = self._found or self._search(payloads)
                self._derived.clear()
        return self._found

    def first_cipher(self) -> Cipher:
        """The key of the first passphrase, for an archive that has no encrypted block to try it on."""
        if self._found is None:
            salt, passphrases = self._salt_and_passphrases()
            self._found = Cipher(passphrases[0], salt)
        return self._found

    def _salt_and_passphrases(self) -> tuple[bytes, list[str | bytes]]:
        if self._archive_uuid is None:
            raise Damaged("it is encrypted, and the salt of its key was lost with the superblock")
        given = self._passphrases
        passphrases: list[str | bytes] = [] if given is None else [*given()] if callable(given) else [given]
        if not passphrases:
            raise Locked("it is encrypted, and needs a passphrase (see --passphrase-file)")
        return self._archive_uuid, passphrases

    def _search(self, payloads: Iterable[bytes]) -> Cipher:
        salt, passphrases = self._salt_and_passphrases()
        tried = False
        for payload in payloads:
            tried = True
            for passphrase in passphrases:
                if passphrase not in self._derived:
                    self._derived[passphrase] = Cipher(passphrase, salt)
                if self._derived[passphrase].open(payload) is not None:
                    return self._derived[passphrase]
        raise Locked("wrong passphrase") if tried else Damaged("its encrypted blocks are cut short")
