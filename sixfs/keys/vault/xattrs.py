"""A vault's extended attributes: ACLs as they are, and any other with its name and value encrypted."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import NamedTuple

from cryptography.exceptions import InvalidTag

from formats.errors import failure
from formats.safe import Identity
from formats.storage.modes import ACCESS_ACL, made_writable
from formats.storage.syscalls import xattr_names
from sixfs.keys.vault.files import Keys, listed_as
from sixfs.keys.vault.subkeys import subkeys_of

ACLS = ACCESS_ACL, "system.posix_acl_default"
PREFIX = "user.sixfs.x."
NONCE_SIZE = 12

File = int | str
"""A descriptor, or a path."""


class _Stored(NamedTuple):
    stored_name: str
    name: str
    value: bytes
    key: Identity
    listed: bytes


def read(file: File, keys: Keys) -> dict[str, bytes]:
    names = xattr_names(file)
    acls = {name: os.getxattr(file, name) for name in ACLS if name in names}
    return {one.name: one.value for one in _stored(file, names, keys)} | acls


def write(file: File, keys: Keys, name: str, value: bytes | None) -> None:
    """None removes it."""
    is_acl = name in ACLS
    if name.startswith("system.") and not is_acl:
        raise failure(errno.EOPNOTSUPP)
    found = (
        [name]
        if is_acl
        else [one.stored_name for one in _stored(file, xattr_names(file), keys) if one.name == name]
    )
    with nullcontext() if is_acl else made_writable(file):
        if value is not None:
            stored_name = found[0] if found else PREFIX + secrets.token_hex(4)
            os.setxattr(file, stored_name, value if is_acl else _sealed(keys.current[0], name, value))
        elif found:
            os.removexattr(file, found[0])
        else:
            raise failure(errno.ENODATA)


def plain(file: File) -> dict[str, bytes]:
    """Those of a file that is not the vault's yet. A security module's label belongs to the place."""
    left_out = "user.sixfs.", "user.com.dropbox.", "security.selinux", "system."
    names = (name for name in xattr_names(file) if name in ACLS or not name.startswith(left_out))
    return {name: os.getxattr(file, name) for name in sorted(names, reverse=True)}


def digests(file: File, keys: Keys) -> list[bytes]:
    """What a rotation lists."""
    return [one.listed for one in _stored(file, xattr_names(file), keys)]


def renew(file: File, keys: Keys, known: Keys | None = None) -> None:
    """Encrypt under the current key those that have an older one, and that count for `known`."""
    for one in _stored(file, xattr_names(file), known or keys):
        if one.key is not keys.current[0]:
            with made_writable(file):
                os.setxattr(file, one.stored_name, _sealed(keys.current[0], one.name, one.value))


def _sealed(key: Identity, name: str, value: bytes) -> bytes:
    nonce = os.urandom(NONCE_SIZE)
    return nonce + subkeys_of(key).xattrs.encrypt(nonce, os.fsencode(name) + b"\0" + value, None)


def _stored(file: File, names: list[str], keys: Keys) -> Iterator[_Stored]:
    for stored_name in (name for name in names if name.startswith(PREFIX)):
        sealed = b""
        with suppress(PermissionError):
            sealed = os.getxattr(file, stored_name)
        listed = listed_as(b"x", sealed)
        for key in keys.all:
            with suppress(InvalidTag, ValueError):
                opened = subkeys_of(key).xattrs.decrypt(sealed[:NONCE_SIZE], sealed[NONCE_SIZE:], None)
                if key in keys.current or listed in keys.listed:
                    name, _, value = opened.partition(b"\0")
                    yield _Stored(stored_name, os.fsdecode(name), value, key, listed)
                break
