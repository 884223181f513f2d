"""Decoded pages on disk, where no one else can read them."""

import itertools
import os
import tempfile
import threading
import weakref
from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from formats.storage.syscalls import write_at

NONCE_SIZE = 12


class Spill:
    """A temporary file with no name, sealed with a key that only this object has.

    The .slz may itself have been decrypted, so its content must not reach a disk. A spill is only ever
    a short cut: a page that it cannot store or give back is decoded again.
    """

    def __init__(self) -> None:
        self._cipher = AESGCM(AESGCM.generate_key(256))
        self._lock = threading.Lock()  # guards the fields below, and keeps the file open during a call
        self._counter = itertools.count()
        self._fd: int | None = None
        self._closer: weakref.finalize[[int], Spill] | None = None
        self._places: dict[int, tuple[bytes, int, int]] = {}
        self._end = 0

    def put(self, number: int, page: bytes) -> None:
        with self._lock, suppress(OSError):
            if number in self._places:
                return
            fd = self._descriptor()
            space = os.fstatvfs(fd)
            if self._end + len(page) > space.f_bavail * space.f_frsize:  # leave others half of the space
                return
            nonce = next(self._counter).to_bytes(NONCE_SIZE)
            sealed = self._cipher.encrypt(nonce, page, None)
            write_at(fd, self._end, sealed)
            self._places[number] = (nonce, self._end, len(sealed))
            self._end += len(sealed)

    def get(self, number: int) -> bytes | None:
        with self._lock:
            if number not in self._places:
                return None
            nonce, offset, length = self._places[number]
            try:
                return self._cipher.decrypt(nonce, os.pread(self._descriptor(), length, offset), None)
            except (OSError, InvalidTag):
                del self._places[number]
                return None

    def close(self) -> None:
        with self._lock:
            if self._closer:
                self._closer()
            self._fd, self._places, self._end = None, {}, 0

    def _descriptor(self) -> int:
        if self._fd is None:
            with tempfile.TemporaryFile(prefix="sixfs-", buffering=0) as file:
                self._fd = os.dup(file.fileno())
            self._closer = weakref.finalize(self, os.close, self._fd)
        return self._fd
