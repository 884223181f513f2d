"""Marks in a SAFE file's payload salt. The second half of a marked salt is a MAC of the first.

A mark follows the file through any rename or copy, costs no memory, and is covered by the key commitment.
"""

import hashlib
import os

from formats.safe.payload.blocks import SALT_SIZE

HALF = SALT_SIZE // 2

SYMLINK = b"sixfs symlink"
"""The key of the mark on a vault's symlinks. It is no secret, so that a listing needs no key."""


def marked(key: bytes) -> bytes:
    half = os.urandom(HALF)
    return half + _mac(half, key)


def has_mark(salt: bytes, key: bytes) -> bool:
    return salt[HALF:] == _mac(salt[:HALF], key)


def is_symlink(salt: bytes) -> bool:
    return has_mark(salt, SYMLINK)


def _mac(half: bytes, key: bytes) -> bytes:
    return hashlib.blake2b(half, key=key, digest_size=HALF).digest()
