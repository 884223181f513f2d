"""Who can open a file, as far as its header shows: to compare two files, and to put it in words."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from formats import FormatError
from formats.safe import Keyring, Passphrase, PublicKey, Recipient
from formats.safe.derive import SHA_256
from formats.safe.locks.header import Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import Factor
from formats.safe.locks.steps import KDFS, HpkeStep, PassStep, Step, short_id

Reader = frozenset[bytes | str]
"""What one LOCK needs: the ids of keys, and for a passphrase the name of its KDF.

Two passphrases cannot be told apart. A step with no id, and an unusable LOCK, equal only themselves.
"""
Readers = frozenset[Reader]


def readers_of(header: Header) -> Readers:
    return frozenset(map(_reader, header.locks, header.lock_blocks))


def reader_for(factors: Iterable[Factor | Credential], hash: str) -> Reader:
    """The reader of a LOCK that is yet to be made."""

    def need(factor: Factor | Credential) -> bytes | str:
        if isinstance(factor, bytes | Passphrase):
            return factor.kdf if isinstance(factor, Passphrase) else KDFS[0]
        return (factor.key if isinstance(factor, Recipient) else factor).id(hash)

    return needing(map(need, factors))


def needing(needs: Iterable[bytes | str]) -> Reader:
    """Each further passphrase with one KDF gets a number, so that two never count as one."""
    counts = Counter(needs)
    kdfs = (kdf for kdf in counts if isinstance(kdf, str))
    return frozenset([*counts, *(f"{kdf} {number}" for kdf in kdfs for number in range(1, counts[kdf]))])


def shut_out(these: Iterable[Reader], others: Readers) -> list[Reader]:
    """Those of `these` who cannot open a file that has the readers `others`."""
    return [reader for reader in these if not any(other <= reader for other in others)]


def steps_of(header: Header) -> Iterator[Step]:
    return (step for lock in header.locks if isinstance(lock, Lock) for step in lock.steps)


def hides_a_key(header: Header) -> bool:
    return any(isinstance(step, HpkeStep) and not step.id for step in steps_of(header))


def key_ids(header: Header) -> set[bytes | None]:
    """None stands for any hinted or anonymous key."""
    return {step.id for step in steps_of(header) if isinstance(step, HpkeStep)}


def has_several_steps(header: Header) -> bool:
    return any(isinstance(lock, Lock) and len(lock.steps) > 1 for lock in header.locks)


def needed_together(keyring: Keyring, header: Header) -> list[Credential]:
    """If the user's every way into this file takes several credentials, return those of the first."""
    found = keyring.ways_in(header) if has_several_steps(header) else ()
    ways = [list(dict.fromkeys(credentials)) for _, credentials in found]
    return ways[0] if ways and all(len(way) > 1 for way in ways) else []


@dataclass(frozen=True)
class Audience:
    """Who a folder mount locks new files to."""

    own: Sequence[Credential]
    recipients: dict[str, list[PublicKey]] = field(default_factory=dict)
    """By the words that named each."""

    def own_readers(self, hash: str) -> Readers:
        return frozenset([reader_for(self.own, hash)])

    def readers(self, hash: str) -> Readers:
        return self.own_readers(hash) | {reader_for(keys, hash) for keys in self.recipients.values()}

    def missing_from(self, header: Header) -> list[str]:
        """The recipients who plainly cannot open this file."""
        if not self.recipients or hides_a_key(header):
            return []
        readers, hash = readers_of(header), header.config.hash
        return [name for name, keys in self.recipients.items() if shut_out([reader_for(keys, hash)], readers)]


class KnownKeys:
    """The public keys at hand, each with a name. The first name that a key is given counts."""

    def __init__(
        self, named: Iterable[tuple[str, PublicKey]] = (), unnamed: Callable[[], list[PublicKey]] = list
    ) -> None:
        """`unnamed` gives more keys, for when LOCKs have to be made anew."""
        self._named, self._unnamed = list(named), unnamed

    def name(self, key: PublicKey) -> str:
        return self.name_of(key.id(SHA_256), SHA_256) or short_id(key.id(SHA_256))

    def name_of(self, id: bytes | None, hash: str) -> str | None:
        return next((name for name, key in self._named if key.id(hash) == id), None)

    def describe(self, header: Header, readers: Iterable[Reader] | None = None) -> str:
        """Name the file's readers, or those of them that are in `readers`."""
        chosen, hash = set(readers_of(header) if readers is None else readers), header.config.hash

        def words(lock: Lock | FormatError) -> str:
            if not isinstance(lock, Lock):
                return "a LOCK that sixfs cannot use"
            return " + ".join(
                (isinstance(step, HpkeStep) and self.name_of(step.id, hash)) or str(step)
                for step in lock.steps
            )

        pairs = zip(header.locks, header.lock_blocks, strict=True)
        return ", ".join(words(lock) for lock, block in pairs if _reader(lock, block) in chosen)

    def same_locks(self, header: Header, keyring: Keyring) -> list[list[Factor]] | None:
        """Plan LOCKs like this file's, for another content key, if their keys and passphrases are here."""
        plans = [plan for plan in self._plans(header, keyring) if plan]
        return plans if len(plans) == len(header.locks) else None

    def lacking(self, header: Header, keyring: Keyring) -> list[Reader]:
        """The readers for whom `same_locks` can make no LOCK."""
        locks = zip(header.locks, header.lock_blocks, self._plans(header, keyring), strict=True)
        return [_reader(lock, block) for lock, block, plan in locks if not plan]

    def _plans(self, header: Header, keyring: Keyring) -> Iterator[list[Factor] | None]:
        opened = dict(keyring.ways_in(header))
        for lock in header.locks:
            if not isinstance(lock, Lock):
                yield None
                continue
            keys = (self._key_of(step, header.config.hash) for step in lock.steps)
            credentials: Iterable[Credential | None] = opened.get(lock) or keys
            factors = [factor for factor in map(_like, lock.steps, credentials) if factor]
            yield factors if len(factors) == len(lock.steps) else None

    def _key_of(self, step: Step, hash: str) -> PublicKey | None:
        if not (isinstance(step, HpkeStep) and step.id):
            return None
        named = next((key for _, key in self._named if key.id(hash) == step.id), None)
        return named or next((key for key in self._unnamed() if key.id(hash) == step.id), None)


def _like(step: Step, credential: Credential | None) -> Factor | None:
    if isinstance(step, PassStep) and isinstance(credential, bytes):
        return Passphrase(credential, kdf=step.kdf, label=step.label)
    if isinstance(step, HpkeStep) and isinstance(credential, PublicKey) and not step.authenticated:
        return Recipient(credential, anonymous=not (step.id or step.hint), hint=step.hint, label=step.label)
    return None


def _reader(lock: Lock | FormatError, block: bytes) -> Reader:
    if not isinstance(lock, Lock):
        return frozenset([block])
    return needing(step.kdf if isinstance(step, PassStep) else step.id or step.kemct for step in lock.steps)
