"""The five AEADs (section 5.2.1) behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, AESGCMSIV, ChaCha20Poly1305

TAG_SIZE = 16

Bytes = bytes | bytearray | memoryview


class Cipher(Protocol):
    def encrypt(self, nonce: bytes, data: Bytes, associated_data: bytes, /) -> bytes:
        """The ciphertext, then the tag."""

    def decrypt(self, nonce: bytes, data: Bytes, associated_data: bytes, /) -> bytes:
        """Raises `InvalidTag`."""

    def decrypt_into(self, nonce: bytes, data: Bytes, associated_data: bytes, buffer: memoryview, /) -> int:
        """As `decrypt`. After an error, nothing in `buffer` may be used."""


class Aegis:
    def __init__(self, variant: str, key: bytes) -> None:
        import pyaegis

        self._cipher = getattr(pyaegis, variant)(TAG_SIZE)
        self._key, self._failure = key, pyaegis.DecryptionError

    def encrypt(self, nonce: bytes, data: Bytes, associated_data: bytes, /) -> bytes:
        return bytes(self._cipher.encrypt(self._key, bytes(nonce), bytes(data), associated_data))

    def decrypt(self, nonce: bytes, data: Bytes, associated_data: bytes, /) -> bytes:
        try:
            return bytes(self._cipher.decrypt(self._key, bytes(nonce), bytes(data), associated_data))
        except self._failure:
            raise InvalidTag from None

    def decrypt_into(self, nonce: bytes, data: Bytes, associated_data: bytes, buffer: memoryview, /) -> int:
        buffer[:] = self.decrypt(nonce, data, associated_data)
        return len(buffer)


@dataclass(frozen=True)
class Aead:
    keyed: Callable[[bytes], Cipher]
    nonce_size: int
    derives_nonces: bool = False
    """The draft's "nonce-misuse resistant": block nonces are derived, not stored."""


AEADS = {
    "aes-256-gcm": Aead(AESGCM, 12),
    "chacha20-poly1305": Aead(ChaCha20Poly1305, 12),
    "aes-256-gcm-siv": Aead(AESGCMSIV, 12, derives_nonces=True),
    "aegis-256": Aead(partial(Aegis, "Aegis256"), 32),
    "aegis-256x2": Aead(partial(Aegis, "Aegis256X2"), 32),
}
