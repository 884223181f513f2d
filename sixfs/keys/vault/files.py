"""A vault's files: the one LOCK that each has, and the keyring that opens those and no others."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from blake3 import blake3

from formats import Damaged, Locked, Source
from formats.blocking import may_block
from formats.safe import Config, Identity, Keyring, Recipient
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import new_envelope
from formats.safe.locks.steps import HpkeStep
from formats.safe.payload.reader import Reader
from sixfs.keys import salts

DIGEST_SIZE = 16
PART = 16384
"""The smallest Block-Size."""
LONGEST_TARGET = 4095
ADOPT = "if you trust it, name it to 'sixfs vault adopt'"


@dataclass(frozen=True)
class Keys:
    current: tuple[Identity, ...]
    """Any file under one of these is the vault's. There are several only while it has two heads."""
    older: tuple[Identity, ...] = ()
    contents: frozenset[str] = frozenset()
    """The digests that a file under an older key may have, since former members can write such files."""


class VaultKeyring(Keyring):
    def __init__(self, keys: Callable[[], Keys]) -> None:
        """`keys` is called for each file, as a mount outlasts changes to its vault."""
        super().__init__()
        self._keys = self.state = keys  # type: ignore[method-assign]
        self._ring_of = lru_cache(maxsize=4)(lambda key: Keyring((), [key], [key.public]))

    def unlock(self, header: Header) -> Envelope:
        if vault_key_id(header) is None:
            raise Locked(f"foreign: it lacks the vault's LOCK; {ADOPT}")
        keys = self._keys()
        for key in (*keys.current, *keys.older):
            if is_under(header, key):
                return self._ring_of(key).unlock(header)
        raise Locked("not synced yet: its key is in no key file that has arrived, or it is another vault's")

    def still_opens(self, header: Header) -> bool:
        return any(is_under(header, key) for key in self._keys().current)

    def vet(self, header: Header, salt: bytes, plaintext: Source) -> None:
        if not self.still_opens(header):
            may_block()
            if digest(plaintext, is_symlink=salts.is_symlink(salt)) not in self._keys().contents:
                raise Locked(f"foreign: it was written under a key that the vault has retired; {ADOPT}")


def lock_to(key: Identity) -> Recipient:
    """The vault's key is the sender too, so nobody who has only its public half can plant a file."""
    return Recipient(key.public, sender=key)


def envelope_for(key: Identity, config: Config) -> Envelope:
    return new_envelope(config, [lock_to(key)])


def new_salt(*, is_symlink: bool) -> bytes | None:
    """None leaves a random one to the editor."""
    return salts.marked(salts.SYMLINK) if is_symlink else None


def vault_key_id(header: Header) -> bytes | None:
    """If the file has the shape of a vault's, return the id of the key that it claims."""
    match header.locks:
        case [Lock(steps=[HpkeStep(id=bytes(id), sid=sid)])] if id == sid:
            return id
    return None


def is_under(header: Header, key: Identity) -> bool:
    return vault_key_id(header) == key.public.id(header.config.hash)


def link_target(plaintext: Source) -> str:
    target = plaintext.read_at(0, LONGEST_TARGET + 1)
    if not 0 < len(target) <= LONGEST_TARGET or b"\0" in target:
        raise Damaged("it is marked as a symlink, but does not hold one's target")
    return os.fsdecode(target)


def stored_digest(reader: Reader) -> str:
    return digest(reader, is_symlink=salts.is_symlink(reader.keys.salt))


def digest(plaintext: Source, *, is_symlink: bool = False) -> str:
    """The accumulator will not do for this: whoever has a file's key can change a block and keep its tag.

    Damaged parts count by their place, so that the rest of such a file stays within reach after a rotation.
    """
    hasher, damaged = blake3(b"l" if is_symlink else b"f"), []
    for offset in range(0, plaintext.size, PART):
        try:
            hasher.update(plaintext.read_at(offset, PART))
        except Damaged:
            damaged.append(offset.to_bytes(8))
    return (blake3(b"".join([b"d", hasher.digest(), *damaged])) if damaged else hasher).hexdigest(DIGEST_SIZE)
