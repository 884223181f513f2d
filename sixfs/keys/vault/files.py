"""A vault's files: the one LOCK that each has, and the keyring that opens those and no others."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from blake3 import blake3

from formats import Damaged, Locked, Source
from formats.blocking import may_block
from formats.safe import Config, Identity, Keyring, Recipient
from formats.safe.config import DEFAULT_CONFIG, LINEAR_BLOCKS
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import new_envelope, with_locks
from formats.safe.locks.steps import HpkeStep
from formats.safe.payload.blocks import SALT_SIZE
from formats.safe.payload.reader import Reader
from sixfs.keys import salts
from sixfs.keys.vault.subkeys import subkeys_of
from sixfs.keys.vault.tokens import Kind, Tag

DIGEST_SIZE = 16
PART = 16384
"""The smallest Block-Size."""
LONGEST_TARGET = 4095
LARGEST_LINEAR = LINEAR_BLOCKS * DEFAULT_CONFIG.block_size
LINEAR_START = 518
"""What a small file with the usual CONFIG has before its first block."""
SIZED = Kind.FILE, Kind.SYMLINK
"""These always have the usual CONFIG."""
ADOPT = "if you trust it, name it to 'sixfs vault adopt'"
ADOPT_PLAIN = "'sixfs vault adopt' encrypts it, if you trust it"
RETIRED = f"foreign: it was written under a key that the vault has retired; {ADOPT}"
WRONG_SIZE = "its stored size does not fit its content, so a program has rewritten it"
NOT_SYNCED = "not synced yet: its key is in no key file that has arrived, or it is another vault's"


@dataclass(frozen=True, eq=False)
class Keys:
    current: tuple[Identity, ...]
    """Any file under one of these is the vault's. New ones get the first, and two heads can give a second."""
    older: tuple[Identity, ...] = ()
    lists: tuple[bytes, ...] = ()
    """The digests of what counts under an older key, since former members can write under those."""
    hiding: frozenset[Identity] = frozenset()
    """The current keys under which names are hidden, and content is bound to its name."""

    @cached_property
    def hides_names(self) -> bool:
        return bool(self.current) and self.current[0] in self.hiding

    @cached_property
    def all(self) -> tuple[Identity, ...]:
        return tuple(dict.fromkeys((*self.current, *self.older)))

    @property
    def ids(self) -> list[list[bytes]]:
        """The same for two key files that differ only in their members."""
        return [[key.public.raw for key in keys] for keys in (self.current, self.all)]

    @cached_property
    def listed(self) -> frozenset[bytes]:
        return frozenset(
            one[at : at + DIGEST_SIZE] for one in self.lists for at in range(0, len(one), DIGEST_SIZE)
        )

    def key_of(self, header: Header) -> Identity:
        if (id := vault_key_id(header)) is None:
            raise Locked(f"foreign: it lacks the vault's LOCK; {ADOPT}")
        for key in self.all:
            if id == key.public.id(header.config.hash):
                return key
        raise Locked(NOT_SYNCED)

    def envelope_for(self, tag: Tag, config: Config, salt: bytes) -> Envelope:
        config = DEFAULT_CONFIG if tag.kind in SIZED else config
        if not self.hides_names:
            return new_envelope(config, [lock_to(self.current[0])])
        return envelope_around(subkeys_of(self.current[0]).content_key(tag.id, salt), self.current[0], config)

    def kind_for(self, config: Config) -> Kind:
        return Kind.FILE if self.hides_names and config == DEFAULT_CONFIG else Kind.ANY_SAFE


class VaultKeyring(Keyring):
    """It opens the file that has this `tag`, or with none, any of the vault's wherever it lies."""

    def __init__(self, keys: Callable[[], Keys], tag: Tag | None = None, foreign: str = "") -> None:
        """`keys` is called for each use, as a mount outlasts changes to its vault. It has no credentials."""
        self._keys = self.state = keys  # type: ignore[method-assign]
        self._tag, self._foreign = tag, foreign

    def unlock(self, header: Header) -> Envelope:
        return _ring_of(self._keys().key_of(header)).unlock(header)

    def unlock_payload(self, header: Header, salt: bytes) -> Envelope:
        key = (keys := self._keys()).key_of(header)
        if self._foreign:
            raise Locked(self._foreign)
        if self._tag and key in keys.hiding:
            return Envelope(header, subkeys_of(key).content_key(self._tag.id, salt))
        return _ring_of(key).unlock(header)

    def still_opens(self, header: Header) -> bool:
        return any(is_under(header, key) for key in self._keys().current)

    def vet(self, header: Header, salt: bytes, plaintext: Source) -> None:
        if not self.still_opens(header):
            may_block()
            found, listed = digest(plaintext, is_symlink=salts.is_symlink(salt)), self._keys().listed
            if not (found in listed or (self._tag and listed_as(b"c", self._tag.id, found) in listed)):
                raise Locked(RETIRED)


@lru_cache(maxsize=4)
def _ring_of(key: Identity) -> Keyring:
    return Keyring((), [key], [key.public])


def only(*keys: Identity) -> VaultKeyring:
    """A keyring that takes any file under one of these keys."""
    taken = Keys(keys)
    return VaultKeyring(lambda: taken)


def lock_to(key: Identity) -> Recipient:
    """The vault's key is the sender too, so nobody who has only its public half can plant a file."""
    return Recipient(key.public, sender=key)


def envelope_around(content_key: bytes, key: Identity, config: Config) -> Envelope:
    return with_locks(Envelope(Header.without_locks(config), content_key), [lock_to(key)])


def new_salt(*, is_symlink: bool = False) -> bytes:
    return salts.marked(salts.SYMLINK) if is_symlink else os.urandom(SALT_SIZE)


def size_from_stored(size: int) -> int | None:
    """The size of a file with the usual CONFIG, if that is small enough to be linear."""
    entry = DEFAULT_CONFIG.entry_size
    count = -(-(size - LINEAR_START) // (DEFAULT_CONFIG.block_size + entry))
    size -= LINEAR_START + count * entry
    return size if 0 <= size <= LARGEST_LINEAR and count == DEFAULT_CONFIG.blocks_for(size) else None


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


def listed_as(letter: bytes, *parts: bytes) -> bytes:
    """The digest under which a rotation lists a name, an attribute, or content with its id."""
    return blake3(b"".join((letter, *parts))).digest(DIGEST_SIZE)


def stored_digest(reader: Reader) -> bytes:
    return digest(reader, is_symlink=salts.is_symlink(reader.keys.salt))


def digest(plaintext: Source, *, is_symlink: bool = False) -> bytes:
    """The accumulator will not do for this: whoever has a file's key can change a block and keep its tag.

    Damaged parts count by their place, so that the rest of such a file stays within reach after a rotation.
    """
    hasher, damaged = blake3(b"l" if is_symlink else b"f"), []
    for offset in range(0, plaintext.size, PART):
        try:
            hasher.update(plaintext.read_at(offset, PART))
        except Damaged:
            damaged.append(offset.to_bytes(8))
    return listed_as(b"d", hasher.digest(), *damaged) if damaged else hasher.digest(DIGEST_SIZE)
