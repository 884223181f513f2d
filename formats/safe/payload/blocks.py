"""The payload schedule: a file's keys, its sealed blocks and its accumulator (sections 5.7.3 to 5.7.9)."""

import os
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag

from formats.errors import Damaged
from formats.safe.aead import TAG_SIZE, Bytes, Cipher
from formats.safe.derive import KEY_SIZE, derive_encoded, deriver, encode
from formats.safe.locks.header import Envelope

SALT_SIZE = ACCUMULATOR_SIZE = KEY_SIZE
KEPT_CIPHERS = 1024

# Encode(...) of fields that have fixed sizes, packed directly since it is done for every block.
_AAD = struct.Struct(">H9sHQH?")
_CONTRIBUTION = struct.Struct(f">HQH{TAG_SIZE}s")


class Sealed(NamedTuple):
    entry: bytes
    """The stored nonce, if any, then the tag."""
    ciphertext: Bytes


class PayloadKeys:
    def __init__(self, envelope: Envelope, salt: bytes) -> None:
        self.envelope = envelope
        self.salt = salt
        self.config = config = envelope.header.config
        hash, ikm, info = config.hash, encode(envelope.cek), config.encoded_parameters + encode(salt)
        self.commitment = derive_encoded(hash, b"commit", ikm, info)
        self._payload_key = derive_encoded(hash, b"payload_key", ikm, info)
        self._contribute = deriver(hash, b"acc_contrib", derive_encoded(hash, b"acc_key", ikm, info))
        self._nonce_base = None
        if config.cipher.derives_nonces:
            self._nonce_base = derive_encoded(hash, b"nonce_base", ikm, info, config.cipher.nonce_size)
        self._ciphers: dict[int, Cipher] = {}  # by epoch

    def seal(self, index: int, plaintext: Bytes, *, is_final: bool) -> Sealed:
        stored_nonce = os.urandom(self.config.entry_size - TAG_SIZE)
        sealed = self._cipher(index).encrypt(
            self._nonce(index, stored_nonce), plaintext, _aad(index, is_final)
        )
        return Sealed(stored_nonce + sealed[-TAG_SIZE:], memoryview(sealed)[:-TAG_SIZE])

    def open(self, index: int, block: Sealed, *, is_final: bool) -> bytes:
        nonce = self._nonce(index, block.entry[:-TAG_SIZE])
        sealed = b"".join((block.ciphertext, block.entry[-TAG_SIZE:]))
        try:
            return self._cipher(index).decrypt(nonce, sealed, _aad(index, is_final))
        except InvalidTag:
            raise _forged(index) from None

    def open_into(self, index: int, entry: bytes, sealed: memoryview, plaintext: memoryview) -> None:
        """Open a block that is not the final one. `sealed` is its ciphertext, with room for the tag."""
        sealed[-TAG_SIZE:] = entry[-TAG_SIZE:]
        nonce = self._nonce(index, entry[:-TAG_SIZE])
        try:
            self._cipher(index).decrypt_into(nonce, sealed, _aad(index, is_final=False), plaintext)
        except InvalidTag:
            raise _forged(index) from None

    def contribution(self, index: int, entry: bytes) -> int:
        """What a block adds to the accumulator, by XOR; the same again takes it out."""
        return int.from_bytes(self._contribute(_CONTRIBUTION.pack(8, index, TAG_SIZE, entry[-TAG_SIZE:])))

    def _nonce(self, index: int, stored: bytes) -> bytes:
        base = self._nonce_base
        return stored if base is None else (int.from_bytes(base) ^ index).to_bytes(len(base))

    def _cipher(self, index: int) -> Cipher:
        config = self.config
        epoch = 0 if config.key_epoch is None else index >> config.key_epoch
        cipher = self._ciphers.get(epoch)
        if cipher is None:
            if len(self._ciphers) >= KEPT_CIPHERS:
                self._ciphers = {}
            key = self._payload_key
            if config.key_epoch is not None:
                key = derive_encoded(config.hash, b"epoch_key", encode(key), encode(epoch.to_bytes(8)))
            cipher = self._ciphers[epoch] = config.cipher.keyed(key)
        return cipher


def _forged(index: int) -> Damaged:
    return Damaged(f"block {index} fails its authentication tag")


def _aad(index: int, is_final: bool) -> bytes:
    return _AAD.pack(9, b"SAFE-DATA", 8, index, 1, is_final)
