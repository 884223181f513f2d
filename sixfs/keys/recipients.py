"""Turns the recipients that the user names into LOCKs, for `pack` and `lock`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from formats import FormatError
from formats.safe import Identity, Passphrase, PublicKey, Recipient
from formats.safe.locks.header import Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.recipients import Factor
from formats.safe.locks.steps import KDFS, HpkeStep
from sixfs.errors import BAD_USAGE, Failure
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials

PASSPHRASE_STEPS = ("passphrase", *KDFS)


@dataclass(frozen=True)
class Plans:
    """The LOCKs for a file: one for the user's own credentials, if any, and one for each recipient."""

    own: list[Credential]
    recipients: dict[str, list[Factor]]
    """By the words that named each."""
    request: "LockRequest"

    @property
    def locks(self) -> list[list[Factor]]:
        own = [self.request.own_step(step) for step in self.own]
        return [*([own] if own else []), *self.recipients.values()]

    def in_words(self, credentials: Credentials) -> str:
        return ", and to ".join(filter(None, [credentials.in_words(self.own), *self.recipients]))


@dataclass(frozen=True)
class LockRequest:
    """Who the user wants new LOCKs for, and how their steps are to be written."""

    recipients: tuple[str, ...] = ()
    kdf: str = KDFS[0]
    anonymous: bool = False
    hints: tuple[str, ...] = ()
    label: str | None = None
    sender_key: str | None = None
    anonymous_sender: bool = False
    sender_hint: str | None = None

    @property
    def needs_readable(self) -> bool:
        return bool(self.anonymous or self.hints or self.label or self.anonymous_sender or self.sender_hint)

    @property
    def takes_passphrase(self) -> bool:
        steps = (step for text in self.recipients for step in keyfiles.split_keys(text, PASSPHRASE_STEPS))
        return any(step in PASSPHRASE_STEPS for step in steps)

    def plans(
        self, credentials: Credentials, passphrases: list[bytes] | None = None, *, own: bool = True
    ) -> Plans:
        """Plan the user's own LOCK, and then one for each recipient.

        A recipient such as `bob.pub+passphrase` is first in line for the passphrases. One that is left goes
        to the user's own LOCK.
        """
        given = credentials.file_passphrases() if passphrases is None else passphrases
        unused = map(credentials.confirmed, list(given))
        names = (text + " again" * self.recipients[:i].count(text) for i, text in enumerate(self.recipients))
        locks = dict(zip(names, self._for_recipients(credentials, unused), strict=True))
        needed = credentials.own_lock(next(unused, None), with_key=own)
        if own and not needed and not locks:
            needed = credentials.own_lock(ask_new(credentials))
        if next(unused, None):
            raise Failure("a passphrase is left over; give it a LOCK with '-r pbkdf2'", BAD_USAGE)
        return Plans(needed, locks, self)

    def _for_recipients(
        self, credentials: Credentials, passphrases: Iterator[bytes]
    ) -> Iterator[list[Factor]]:
        locks = [keyfiles.split_keys(text, PASSPHRASE_STEPS) for text in self.recipients]
        count = sum(step not in PASSPHRASE_STEPS for steps in locks for step in steps)
        if self.hints and len(self.hints) != count and not (count and len(self.hints) == 1):
            raise Failure("give one --hint for each key of --recipient, or one for all", BAD_USAGE)
        if (self.anonymous_sender or self.sender_hint) and not self.sender_key:
            raise Failure("--anonymous-sender and --sender-hint need --sender-key", BAD_USAGE)
        if self.sender_key and not count:
            raise Failure("--sender-key needs a --recipient", BAD_USAGE)
        hints = itertools.cycle(self.hints or [None])
        read_key = keyfiles.public_key if self.anonymous or self.hints else keyfiles.recipient_key
        sender = credentials.load_identity(self.sender_key) if self.sender_key else None

        for steps in locks:
            keys = {text: read_key(text) for text in steps if text not in PASSPHRASE_STEPS}
            # In a hybrid LOCK, the steps of the sender's own KEM carry the proof.
            signed = [
                key for key in keys.values() if sender and key.kem == sender.public.kem
            ] or keys.values()
            yield [
                self._key_step(keys[text], next(hints), sender if keys[text] in signed else None)
                if text in keys
                else self._pass_step(next(passphrases, None) or ask_new(credentials), text)
                for text in steps
            ]

    def own_step(self, step: Credential) -> Factor:
        if isinstance(step, bytes):
            return self._pass_step(step)
        return Recipient(step, anonymous=self.anonymous, label=self.label)

    def _pass_step(self, secret: str | bytes, word: str = "") -> Passphrase:
        return Passphrase(secret, kdf=word if word in KDFS else self.kdf, label=self.label)

    def _key_step(self, key: PublicKey, hint: str | None, sender: Identity | None) -> Recipient:
        return Recipient(
            key,
            anonymous=self.anonymous,
            hint=hint,
            label=self.label,
            sender=sender,
            anonymous_sender=self.anonymous_sender,
            sender_hint=self.sender_hint,
        )


def locks_for(file: str, header: Header, recipient: str) -> list[int]:
    """Return the numbers, from 1, of the LOCKs that name all of the recipient's keys."""
    ids = {keyfiles.public_key(path).id(header.config.hash) for path in keyfiles.split_keys(recipient)}
    numbers = [
        number
        for number, lock in enumerate(header.locks, 1)
        if not isinstance(lock, FormatError)
        and ids <= {step.id for step in lock.steps if isinstance(step, HpkeStep)}
    ]
    if not numbers:
        raise Failure(f"{file}: no LOCK names {recipient}; a hinted or anonymous one goes by its number")
    return numbers


def ask_new(credentials: Credentials) -> bytes:
    return credentials.confirmed(credentials.insist("New passphrase"))
