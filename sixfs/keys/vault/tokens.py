"""Hidden names, format 1: a label, sealed and spelled as a token. docs/vault-format.md has the format."""

import base64
import os
import re
from enum import IntEnum
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidTag

from formats.safe import Identity
from sixfs.keys.vault.subkeys import subkeys_of

FORMAT = 1
ID_SIZE = 8
LONGEST_INLINE = 95
"""The stored name then has 210 characters, which leaves room for a sync tool's suffix."""
DIGEST_SIZE = 15

_BLOCK, _LONG, _START = 16, 0x80, 1 + 2 * ID_SIZE
LENGTHS = [-(-size * 8 // 5) for size in range(3 * _BLOCK, _BLOCK + _START + LONGEST_INLINE + 1, _BLOCK)]
_RUN = re.compile(f"[a-zA-Z2-7]{{{LENGTHS[0]},}}")
_AS_DIGITS = bytes.maketrans(b"abcdefghijklmnopqrstuvwxyz234567", b"0123456789abcdefghijklmnopqrstuv")


class Kind(IntEnum):
    FILE = 1
    """A SAFE file with the usual CONFIG. While it is small, its size follows from the stored one."""
    ANY_SAFE = 2
    """A SAFE file that has to be read to tell its size, and whether it is a symlink."""
    SYMLINK = 3
    BARE = 4
    """A folder, or anything else that is stored as it is."""
    LONG_NAME = 5
    """The SAFE file that holds another entry's name."""


_KINDS = {kind.value: kind for kind in Kind}


class Tag(NamedTuple):
    """What an entry keeps through every rename. Its content, or its names, are bound to the id."""

    kind: Kind
    id: bytes

    @classmethod
    def new(cls, kind: Kind) -> Self:
        return cls(kind, os.urandom(ID_SIZE))


class Label(NamedTuple):
    tag: Tag
    parent: bytes
    """The id of the folder that it belongs in."""
    name: bytes
    is_long: bool = False
    """If so, `name` is only a digest."""


def token_for(key: Identity, label: Label) -> str:
    plain = bytes([label.tag.kind | _LONG * label.is_long]) + label.tag.id + label.parent + label.name
    sealed = subkeys_of(key).names.encrypt(plain + bytes(-len(plain) % _BLOCK), None)
    return base64.b32encode(sealed).rstrip(b"=").lower().decode()


def label_in(key: Identity, token: str) -> Label | None:
    size, spare = divmod(5 * len(token), 8)
    number = int(token.encode().translate(_AS_DIGITS), 32)  # b32decode is slow
    if number % (1 << spare):
        return None
    try:
        plain = subkeys_of(key).names.decrypt((number >> spare).to_bytes(size), None)
    except InvalidTag:
        return None
    kind, is_long = _KINDS.get(plain[0] & ~_LONG), bool(plain[0] & _LONG)
    name = plain[_START:] if is_long else plain[_START:].rstrip(b"\0")
    if kind is None or not (len(name) == DIGEST_SIZE if is_long else is_a_name(name)):
        return None
    return Label(Tag(kind, plain[1 : 1 + ID_SIZE]), plain[1 + ID_SIZE : _START], name, is_long)


def candidates(stored: str) -> list[str]:
    """The tokens that a stored name may start with, in any letter case. A tool's suffix can follow one."""
    run = _RUN.match(stored)
    return [stored[:length].lower() for length in reversed(LENGTHS) if length <= run.end()] if run else []


def looks_hidden(stored: str) -> bool:
    run = _RUN.match(stored)
    return run is not None and run.end() in LENGTHS


def is_a_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name
