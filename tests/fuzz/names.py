"""Any bytes as a stored name: it means something, and is the vault's only if its token is a true one."""

import errno
import os

from cryptography.hazmat.primitives.asymmetric import x25519

from formats.safe import Identity
from sixfs.keys.vault.files import Keys
from sixfs.keys.vault.naming import TOP, Naming
from sixfs.keys.vault.tokens import Kind, Tag

KEY = Identity(x25519.X25519PrivateKey.from_private_bytes(bytes(range(32))))
NAMING = Naming(Keys((KEY,), hiding=frozenset([KEY])))
NAMES = "a", "notes.txt", "é" * 40, "n" * 95, "n" * 255
STORED = [NAMING.stored_name(TOP, name, Tag(kind, b"12345678")) for name in NAMES for kind in Kind]
TOKENS = {stored.removesuffix(".safe") for stored in STORED}


def no_folder():
    raise OSError(errno.ENOENT, "there is none")


def seeds() -> list[bytes]:
    return [os.fsencode(stored + rest) for stored in STORED for rest in ("", "..path1")]


def exercise(data: bytes) -> None:
    stored = os.fsdecode(data.replace(b"/", b"").replace(b"\0", b"")[:255])
    for is_file in (True, False) if stored not in ("", ".", "..") else ():
        if meaning := NAMING.meaning(TOP, stored, is_file, no_folder):
            assert 0 < len(os.fsencode(meaning.name)) <= 255 and meaning.name not in (".", "..")
            assert "/" not in meaning.name and (meaning.foreign or meaning.token in TOKENS)
