"""Carries out the recipient policy: turns each of its choices into LOCKs, a content key and a salt."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from formats import Damaged, InvalidInput, Locked
from formats.safe import Keyring
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.recipients import new_envelope
from formats.safe.payload.blocks import SALT_SIZE
from sixfs.keys import salts
from sixfs.keys.policy import Choice, Locks, Origin, Policy
from sixfs.keys.readers import KnownKeys
from sixfs.keys.vault.tokens import Tag


class Seal(NamedTuple):
    envelope: Callable[[], Envelope]
    """It may be slow, so it is not called before the file is written."""
    salt: bytes
    tag: Tag | None = None


def once(make: Callable[[], Envelope]) -> Callable[[], Envelope]:
    """If two threads ask at the same moment, both get the first result."""
    made: list[Envelope] = []

    def envelope() -> Envelope:
        if not made:
            made.append(make())
        return made[0]

    return envelope


def _new_marks() -> dict[Origin, bytes]:
    return {origin: os.urandom(32) for origin in (Origin.CREATED, Origin.BORROWED)}


@dataclass
class Sealer:
    """A file's origin is marked in its salt, under keys that end with the mount."""

    policy: Policy
    keyring: Keyring
    default: Callable[[], Envelope]
    own: Callable[[], Envelope]
    keys: KnownKeys = field(default_factory=KnownKeys)
    _marks: dict[Origin, bytes] = field(default_factory=_new_marks, repr=False)

    def origin_of(self, salt: bytes) -> Origin:
        return next(
            (origin for origin, key in self._marks.items() if salts.has_mark(salt, key)), Origin.OLDER
        )

    def seal(self, choice: Choice) -> Seal:
        envelope, origin = (
            self.own if choice.locks is Locks.OWN or choice.or_own else self.default,
            Origin.CREATED,
        )
        if choice.model and (borrowed := self.open_model(choice.model, may_fail=choice.or_own)):
            renewed = renewal(choice.model, self.keys, self.keyring) if choice.locks is Locks.RENEW else None
            envelope, origin = renewed or (lambda: borrowed), Origin.CREATED if renewed else Origin.BORROWED
        return Seal(once(envelope), self.new_salt(Origin.OLDER if choice.is_older else origin))

    def new_salt(self, origin: Origin) -> bytes:
        return os.urandom(SALT_SIZE) if origin is Origin.OLDER else salts.marked(self._marks[origin])

    def open_model(self, header: Header, *, may_fail: bool = False) -> Envelope | None:
        """Open LOCKs for another file to use. The result is None if they are too damaged for anyone."""
        try:
            return self.keyring.unlock(header)
        except Damaged:
            return None
        except Locked as error:
            if may_fail:
                return None
            raise Locked(f"it would replace a file that cannot be opened: {error}") from None

    def replaced(self, version: tuple[str, bytes]) -> None:
        """A stored version has given way to another. A vault remembers that."""
        return

    def why_read_only(self) -> str | None:
        """A vault can turn read-only while it is mounted."""
        return None

    def is_outdated(self, header: Header) -> bool:
        """Whether nothing more may be saved under these LOCKs, as after a vault's rotation."""
        return False


def renewal(header: Header, keys: KnownKeys, keyring: Keyring) -> Callable[[], Envelope] | None:
    """Return a way to make LOCKs like these around a new content key, if there is one."""
    try:
        header.config.check_writable()
    except InvalidInput:
        return None
    plans = keys.same_locks(header, keyring)
    return partial(new_envelope, header.config, plans, keyring) if plans else None
