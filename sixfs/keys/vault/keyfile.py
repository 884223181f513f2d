"""A vault's key file: its content, its name, and reading and writing one. It is a stored format."""

import os
import re
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import x25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

from formats import Damaged, FileSource, LimitExceeded, Unsupported
from formats.safe import Identity, Keyring, PublicKey, load_identity
from formats.safe.derive import SHA_256, encode
from formats.safe.editing.editor import Editor
from formats.safe.locks.header import Envelope
from formats.safe.locks.keys import X25519
from formats.safe.locks.steps import short_id
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader, unlocked_reader
from formats.safe.text import fenced, to_base64, wrapped
from formats.source import chunks
from formats.storage.modes import as_open_as_replaced
from formats.storage.pending import PendingFile
from formats.storage.syscalls import sync_folder, write_at
from sixfs.keys.vault import tokens
from sixfs.keys.vault.subkeys import raw

FORMAT = 2
MAX_SIZE = 256 << 20
ID_SIZE = 16

COPY = ".copy"
NOTICE = fenced(
    "LOCK", [wrapped(to_base64(encode(encode(b"upgrade sixfs to open this vault"), bytes(60))), "  ")]
)
"""A LOCK with a step that nobody knows. An older sixfs looks for no passphrase file, and quotes this."""

_END_OF_KEY = b"-----END PRIVATE KEY-----\n"
KEY_FILE_NAME = re.compile(r"([0-9]{1,9})-([0-9a-f]{8})-([0-9a-f]{16})")


@dataclass(frozen=True, kw_only=True)
class Member:
    name: str
    keys: tuple[PublicKey, ...] = ()
    kdf: str | None = None
    """That of its passphrase, if it has one. The passphrase and all the keys are needed together."""
    pair: PublicKey | None = None
    """The key in its passphrase file, for which its LOCK is. One from format 1 has none yet."""
    is_recovery: bool = False
    since: int = 0
    """The generation of the key file in which it was added, or got its passphrase."""
    lock: bytes = b""
    """Its LOCK block. The header has the same, but anyone could add to the header."""

    @property
    def key_ids(self) -> list[str]:
        return [short_id(key.id(SHA_256)) for key in self.keys]

    @property
    def who(self) -> tuple[str | None, frozenset[bytes]]:
        """The same for the same member in any two key files. A passphrase is known only by its name."""
        return self.name if self.kdf else None, frozenset(key.raw for key in self.keys)


@dataclass(frozen=True, kw_only=True)
class KeyFile:
    key: Identity
    envelope: Envelope
    members: tuple[Member, ...]
    version: str = field(default_factory=lambda: secrets.token_hex(8))
    generation: int = 1
    ancestors: frozenset[str] = frozenset()
    """The versions that this one replaces: its parents, theirs, and so on."""
    older_keys: tuple[Identity, ...] = ()
    contents: bytes = b""
    """The digests of what the vault held at the last rotation. Only that counts under an older key."""
    hides_names: bool = False
    format: int = FORMAT
    removed: frozenset[str] = frozenset()
    """The names and key ids of the members that the last rotation removed."""

    @cached_property
    def id(self) -> str:
        return key_id(self.key.public)

    @cached_property
    def older_ids(self) -> list[str]:
        return [key_id(key.public) for key in self.older_keys]

    @property
    def ids(self) -> set[str]:
        return {self.id, *self.older_ids}

    @property
    def name(self) -> str:
        return f"{self.generation}-{self.id[:8]}-{self.version}.safe"

    def after(self, parents: Sequence["KeyFile"]) -> Self:
        """Return this content as a new version, which replaces `parents`."""
        return replace(
            self,
            format=FORMAT,
            version=secrets.token_hex(8),
            generation=max(parent.generation for parent in parents) + 1,
            ancestors=frozenset().union(*(parent.ancestors | {parent.version} for parent in parents)),
        )


class Label(NamedTuple):
    """What a key file's name says. It spares work, and proves nothing."""

    generation: int
    id_start: str
    version: str

    @classmethod
    def of(cls, name: str) -> Self:
        match = KEY_FILE_NAME.match(name)
        return cls(int(match[1]), match[2], match[3]) if match else cls(0, "", "")


class _StoredMember(msgspec.Struct):
    name: str
    keys: list[bytes]
    kdf: str | None
    recovery: bool
    since: int
    lock: bytes
    pair: bytes | None = None


class _Versioned(msgspec.Struct):
    format: int


class _Stored(_Versioned):
    version: str
    generation: int
    ancestors: list[str]
    older_keys: list[bytes]
    members: list[_StoredMember]
    removed: list[str]


class _Stored1(_Stored):
    contents: list[str]


class _Stored2(_Stored):
    contents: bytes
    names: int
    """The format of hidden names, or 0 if they are plain."""


def key_id(key: PublicKey) -> str:
    return key.id(SHA_256)[:ID_SIZE].hex()


def read(dir_fd: int, name: str, keyring: Keyring) -> KeyFile:
    return parse(*read_sealed(dir_fd, name, keyring))


def read_sealed(dir_fd: int, name: str, keyring: Keyring) -> tuple[bytes, Envelope]:
    with FileSource(name, dir_fd=dir_fd) as file:
        layout = read_layout(file)
        if layout.size > MAX_SIZE:
            raise LimitExceeded(f"a key file is over the limit of {MAX_SIZE >> 20} MiB")
        reader = unlocked_reader(layout, keyring)
        return reader.read_at(0, reader.size), reader.keys.envelope


def write(dir_fd: int, key_file: KeyFile) -> None:
    header = with_locks_of(key_file.members, key_file.envelope).header
    notice = [NOTICE] * any(member.pair for member in key_file.members)
    header = replace(header, lock_blocks=(*header.lock_blocks, *notice))
    write_sealed(dir_fd, key_file.name, Envelope(header, key_file.envelope.cek), render(key_file))


def write_sealed(dir_fd: int, name: str, envelope: Envelope, content: bytes) -> None:
    """When this returns, the file is synced and has been read back, and has its second copy."""
    with Editor.new(dir_fd, name, lambda: envelope) as editor:
        editor.write_at(0, content)
        editor.save()
    with FileSource(name, dir_fd=dir_fd) as file:
        checked_reader(read_layout(file), envelope).verify()
        with suppress(OSError):  # the change has been made, and the next command tries again
            put(dir_fd, name + COPY, b"".join(chunks(file)))


def put(dir_fd: int, name: str, content: bytes) -> None:
    with PendingFile(dir_fd, 0o666 & as_open_as_replaced(dir_fd, name)) as file:
        write_at(file.fd, 0, content)
        os.fsync(file.fd)
        file.publish(dir_fd, name, replace=os.access(name, os.F_OK, dir_fd=dir_fd, follow_symlinks=False))
    sync_folder(dir_fd)


def split(content: bytes) -> tuple[Identity, bytes]:
    """Return the private key that a key file or a passphrase file starts with, and the JSON after it."""
    pem, end, rest = content.partition(_END_OF_KEY)
    if (format := msgspec.json.decode(rest, type=_Versioned).format) not in (1, FORMAT):
        raise Unsupported(f"a key file of format {format}; upgrade sixfs")
    return load_identity(pem + end), rest


def parse(content: bytes, envelope: Envelope) -> KeyFile:
    try:
        key, rest = split(content)
        stored: _Stored1 | _Stored2
        if msgspec.json.decode(rest, type=_Versioned).format == 1:
            stored = msgspec.json.decode(rest, type=_Stored1)
            contents, names = bytes.fromhex("".join(stored.contents)), 0
        else:
            stored = msgspec.json.decode(rest, type=_Stored2)
            contents, names = stored.contents, stored.names
        older = tuple(Identity(x25519.X25519PrivateKey.from_private_bytes(one)) for one in stored.older_keys)
        members = tuple(map(_member, stored.members))
    except (msgspec.DecodeError, ValueError, UnsupportedAlgorithm):
        raise Damaged("its content is not that of a key file") from None
    if names not in (0, tokens.FORMAT):
        raise Unsupported(f"hidden names of format {names}; upgrade sixfs")
    if key.public.kem != X25519 or not members:
        raise Damaged("its key is not an X25519 key, or it has no member")
    return KeyFile(
        key=key,
        envelope=with_locks_of(members, envelope),
        members=members,
        version=stored.version,
        generation=stored.generation,
        ancestors=frozenset(stored.ancestors),
        older_keys=older,
        contents=contents,
        hides_names=bool(names),
        format=stored.format,
        removed=frozenset(stored.removed),
    )


def render(key_file: KeyFile) -> bytes:
    stored = _Stored2(
        format=FORMAT,
        version=key_file.version,
        generation=key_file.generation,
        ancestors=sorted(key_file.ancestors),
        older_keys=list(map(raw, key_file.older_keys)),
        members=list(map(_stored_member, key_file.members)),
        removed=sorted(key_file.removed),
        contents=key_file.contents,
        names=tokens.FORMAT * key_file.hides_names,
    )
    return key_file.key.pem() + msgspec.json.encode(stored) + b"\n"


def _stored_member(one: Member) -> _StoredMember:
    keys, pair = list(map(_der, one.keys)), _der(one.pair) if one.pair else None
    return _StoredMember(one.name, keys, one.kdf, one.is_recovery, one.since, one.lock, pair)


def _member(stored: _StoredMember) -> Member:
    keys = tuple(PublicKey(load_der_public_key(der)) for der in stored.keys)
    return Member(
        name=stored.name,
        keys=keys,
        kdf=stored.kdf,
        pair=PublicKey(load_der_public_key(stored.pair)) if stored.pair else None,
        is_recovery=stored.recovery,
        since=stored.since,
        lock=stored.lock,
    )


def with_locks_of(members: Iterable[Member], envelope: Envelope) -> Envelope:
    return replace(envelope, header=replace(envelope.header, lock_blocks=tuple(one.lock for one in members)))


def _der(key: PublicKey) -> bytes:
    return key.key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
