"""A vault's key file: its content, its name, and reading and writing one. It is a stored format."""

import re
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import x25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

from formats import Damaged, FileSource, LimitExceeded, Unsupported
from formats.safe import Identity, Keyring, PublicKey, load_identity
from formats.safe.derive import SHA_256
from formats.safe.editing.editor import Editor
from formats.safe.locks.header import Envelope
from formats.safe.locks.keys import X25519
from formats.safe.locks.steps import short_id
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader, unlocked_reader

FORMAT = 1
MAX_SIZE = 256 << 20
ID_SIZE = 16

_END_OF_KEY = b"-----END PRIVATE KEY-----\n"
KEY_FILE_NAME = re.compile(r"([0-9]{1,9})-([0-9a-f]{8})-([0-9a-f]{16})")


@dataclass(frozen=True, kw_only=True)
class Member:
    name: str
    keys: tuple[PublicKey, ...] = ()
    kdf: str | None = None
    """That of its passphrase, if it has one. The passphrase and all the keys are needed together."""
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
    contents: frozenset[str] = frozenset()
    """The digests of what the files held at the last rotation. Only those count under an older key."""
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


class _Versioned(msgspec.Struct):
    format: int


class _Stored(_Versioned):
    version: str
    generation: int
    ancestors: list[str]
    older_keys: list[bytes]
    members: list[_StoredMember]
    removed: list[str]
    contents: list[str]


def key_id(key: PublicKey) -> str:
    return key.id(SHA_256)[:ID_SIZE].hex()


def read(dir_fd: int, name: str, keyring: Keyring) -> KeyFile:
    with FileSource(name, dir_fd=dir_fd) as file:
        layout = read_layout(file)
        if layout.size > MAX_SIZE:
            raise LimitExceeded(f"a key file is over the limit of {MAX_SIZE >> 20} MiB")
        reader = unlocked_reader(layout, keyring)
        return parse(reader.read_at(0, reader.size), reader.keys.envelope)


def write(dir_fd: int, key_file: KeyFile) -> None:
    """When this returns, the file is synced and has been read back."""
    envelope = with_locks_of(key_file.members, key_file.envelope)
    with Editor.new(dir_fd, key_file.name, lambda: envelope) as editor:
        editor.write_at(0, render(key_file))
        editor.save()
    with FileSource(key_file.name, dir_fd=dir_fd) as file:
        checked_reader(read_layout(file), envelope).verify()


def parse(content: bytes, envelope: Envelope) -> KeyFile:
    pem, end, rest = content.partition(_END_OF_KEY)
    try:
        if (format := msgspec.json.decode(rest, type=_Versioned).format) != FORMAT:
            raise Unsupported(f"a key file of format {format}; upgrade sixfs")
        stored, key = msgspec.json.decode(rest, type=_Stored), load_identity(pem + end)
        older = tuple(Identity(x25519.X25519PrivateKey.from_private_bytes(raw)) for raw in stored.older_keys)
        members = tuple(map(_member, stored.members))
    except (msgspec.DecodeError, ValueError, UnsupportedAlgorithm):
        raise Damaged("its content is not that of a key file") from None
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
        contents=frozenset(stored.contents),
        removed=frozenset(stored.removed),
    )


def render(key_file: KeyFile) -> bytes:
    members = [
        _StoredMember(one.name, list(map(_der, one.keys)), one.kdf, one.is_recovery, one.since, one.lock)
        for one in key_file.members
    ]
    stored = _Stored(
        format=FORMAT,
        version=key_file.version,
        generation=key_file.generation,
        ancestors=sorted(key_file.ancestors),
        older_keys=list(map(_raw, key_file.older_keys)),
        members=members,
        removed=sorted(key_file.removed),
        contents=sorted(key_file.contents),
    )
    return key_file.key.pem() + msgspec.json.encode(stored) + b"\n"


def _member(stored: _StoredMember) -> Member:
    keys = tuple(PublicKey(load_der_public_key(der)) for der in stored.keys)
    return Member(
        name=stored.name,
        keys=keys,
        kdf=stored.kdf,
        is_recovery=stored.recovery,
        since=stored.since,
        lock=stored.lock,
    )


def with_locks_of(members: Iterable[Member], envelope: Envelope) -> Envelope:
    return replace(envelope, header=replace(envelope.header, lock_blocks=tuple(one.lock for one in members)))


def _der(key: PublicKey) -> bytes:
    return key.key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def _raw(identity: Identity) -> bytes:
    assert isinstance(identity.key, x25519.X25519PrivateKey)
    return identity.key.private_bytes_raw()
