"""The credentials at hand, and the search for a LOCK that they open (section 6.2.3)."""

import copy
import hashlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeGuard

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import FormatError, LimitExceeded, Locked, Unsupported
from formats.safe.derive import KEY_SIZE, SHA_256
from formats.safe.locks import hpke
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keys import ML_KEM, Identity, PublicKey
from formats.safe.locks.keywrap import Evaluated, Lock, evaluate_hpke
from formats.safe.locks.steps import PBKDF2_ITERATIONS, HpkeStep, PassStep, Step
from formats.safe.memory import pinned
from formats.source import Source

MAX_TRIALS_A_LOCK = 1024
MAX_TRIALS_A_FILE = 4096
MAX_PASSPHRASE_STEPS = 8
QUICK_TRIALS = 4
REMEMBERED_SECRETS_SIZE = 32 << 20

Credential = bytes | PublicKey
"""What opened a step: a passphrase, or the private half of this key."""

_argon2_slots = threading.Semaphore(2)  # each run takes 64 MiB


class Keyring:
    """Passphrases, private keys and trusted senders. It runs a KDF only once for a step and a passphrase."""

    def __init__(
        self,
        passphrases: Iterable[str | bytes] = (),
        identities: Iterable[Identity] = (),
        senders: Iterable[PublicKey] = (),
        *,
        ask: Callable[[], bytes | None] | None = None,
        require_sender: bool = False,
    ) -> None:
        """`ask` is called, once, when a passphrase is needed and there is none.

        With `require_sender`, only a LOCK that one of `senders` made counts.
        """
        if isinstance(passphrases, str | bytes):
            raise TypeError("passphrases must be a list, not one string")
        self._passphrases = [pinned(p.encode() if isinstance(p, str) else p) for p in passphrases]
        self.identities = list(identities)
        self.senders = list(senders)
        self.ask = ask
        self.require_sender = require_sender
        self._asking = threading.Lock()  # so that one prompt serves all who wait for it
        self._secrets = Cache(REMEMBERED_SECRETS_SIZE)

    def passphrases(self) -> list[bytes]:
        with self._asking:
            if not self._passphrases and self.ask:
                ask, self.ask = self.ask, None
                if answer := ask():
                    self._passphrases.append(pinned(answer))
        return self._passphrases

    def stretch(self, step: PassStep, passphrase: bytes) -> Evaluated:
        secret = self._secrets.get(
            (step.kdf, step.salt, passphrase), lambda: pinned(_run_kdf(step, passphrase))
        )
        return step.binding(), secret

    def unlock(self, header: Header) -> Envelope:
        return Envelope(header, pinned(self._search(header)[0]))

    def unlock_payload(self, header: Header, salt: bytes) -> Envelope:
        """A subclass may know the content key from the payload's salt, and so need no LOCK."""
        return self.unlock(header)

    def state(self) -> object:
        """Return the same object for as long as every file that `still_opens` goes on doing so."""
        return self

    def still_opens(self, header: Header) -> bool:
        """Whether a file that was unlocked and vetted before would be again. Credentials are only added."""
        return True

    def vet(self, header: Header, salt: bytes, plaintext: Source) -> None:
        """Called with each file that was unlocked. A subclass can refuse one for its content."""

    def ways_in(self, header: Header) -> Iterator[tuple[Lock, list[Credential]]]:
        """Yield each LOCK that opens, with what opened its steps. Nothing is asked."""
        quiet = copy.copy(self)
        quiet.ask = None
        for block, lock in zip(header.lock_blocks, header.locks, strict=True):
            if self._has_keys_for(lock, header):
                with suppress(Locked, LimitExceeded):
                    yield lock, quiet._search(replace(header, lock_blocks=(block,)))[1]

    def takes_passphrase(self, header: Header) -> bool:
        """Whether a passphrase is all that is missing for one of the LOCKs."""
        return any(self._has_keys_for(lock, header) and lock.needs_passphrase for lock in header.locks)

    def proves(self, passphrase: bytes, header: Header) -> bool | None:
        """Whether `passphrase` opens a LOCK of this file; None if none of its LOCKs can tell."""
        telling = [
            block
            for block, lock in zip(header.lock_blocks, header.locks, strict=True)
            if self._has_keys_for(lock, header) and sum(isinstance(s, PassStep) for s in lock.steps) == 1
        ]
        alone = copy.copy(self)  # shares the secrets, so that no KDF runs again when the file is opened
        alone._passphrases = [passphrase]
        try:
            return bool(alone._search(replace(header, lock_blocks=tuple(telling)))) if telling else None
        except Locked:
            return False

    def _search(self, header: Header) -> tuple[bytes, list[Credential]]:
        """Return the CEK, and what opened the steps of the first LOCK that fitted."""
        if len(header.lock_blocks) == 1 and (found := self._try_named_key(header)):
            return found
        if len(header.lock_blocks) > QUICK_TRIALS:
            may_block()
        trials = 0
        stretched: set[Step] = set()
        limit = None
        candidates = [lock for lock in header.locks if self._has_keys_for(lock, header)]
        if self.require_sender and not candidates and any(isinstance(lock, Lock) for lock in header.locks):
            raise Locked("no trusted sender locked it for a key of yours (see --sender and --identity)")
        for lock in sorted(candidates, key=_confidence):
            count = math.prod(self._choices(step, header.config.hash) for step in lock.steps)
            slow = stretched | {step for step in lock.steps if isinstance(step, PassStep)}
            if not count:
                continue
            allowed = min(MAX_TRIALS_A_LOCK, MAX_TRIALS_A_FILE - trials)
            hashes = _kem_hashes(lock, header)[: allowed // count]
            if not hashes:
                limit = f"{MAX_TRIALS_A_LOCK} trial decryptions a LOCK, or {MAX_TRIALS_A_FILE} a file"
            elif len(slow) > MAX_PASSPHRASE_STEPS:
                limit = f"{MAX_PASSPHRASE_STEPS} passphrase steps a file"
            else:
                trials, stretched = trials + count * len(hashes), slow
                if trials * len(lock.steps) > QUICK_TRIALS:
                    may_block()
                if found := self._try(lock, header, hashes):
                    return found
        if limit:
            raise LimitExceeded(f"no LOCK opened within the limit of {limit}")
        raise _why_locked(header, tried_passphrase=bool(stretched))

    def _try_named_key(self, header: Header) -> tuple[bytes, list[Credential]] | None:
        """Most files have one LOCK that names one key, and then there is nothing to order, limit or hide."""
        match header.locks:
            case [Lock(steps=[HpkeStep(id=bytes()) as step]) as lock] if (
                step.sid if step.authenticated else not self.require_sender
            ):
                hash = header.config.hash
                for credential, evaluated in self._evaluate(step, hash, hash):
                    if cek := lock.unwrap(header.config, [evaluated]):
                        return cek, [credential]
        return None

    def _has_keys_for(self, lock: Lock | FormatError, header: Header) -> TypeGuard[Lock]:
        """No passphrase is asked for a LOCK whose keys cannot be here."""
        if not isinstance(lock, Lock):
            return False
        keyed = [step for step in lock.steps if isinstance(step, HpkeStep)]
        if self.require_sender and not any(step.authenticated for step in keyed):
            return False
        return all(self._key_pairs(step, header.config.hash) for step in keyed)

    def _choices(self, step: Step, hash: str) -> int:
        return len(self.passphrases() if isinstance(step, PassStep) else self._key_pairs(step, hash))

    def _key_pairs(self, step: HpkeStep, hash: str) -> list[tuple[Identity, PublicKey | None]]:
        """Key files carry no hints, so a hinted step is tried like an anonymous one."""
        senders: Sequence[PublicKey | None] = (
            [key for key in self.senders if _fits(key, step.kem, step.sid, hash)]
            if step.authenticated
            else [None]
        )
        return [
            (ours, sender)
            for ours in self.identities
            if _fits(ours.public, step.kem, step.id, hash)
            for sender in senders
        ]

    def _try(
        self, lock: Lock, header: Header, kem_hashes: list[str]
    ) -> tuple[bytes, list[Credential]] | None:
        """Every combination is tried, so that the time taken does not tell which one fitted (section 8.4)."""
        found = None
        for kem_hash in kem_hashes:
            choices = [self._evaluate(step, header.config.hash, kem_hash) for step in lock.steps]
            for chosen in itertools.product(*choices):
                if cek := lock.unwrap(header.config, [evaluated for _, evaluated in chosen]):
                    found = cek, [credential for credential, _ in chosen]
        return found

    def _evaluate(self, step: Step, hash: str, kem_hash: str) -> list[tuple[Credential, Evaluated]]:
        if isinstance(step, PassStep):
            return [(passphrase, self.stretch(step, passphrase)) for passphrase in self.passphrases()]
        evaluated: list[tuple[Credential, Evaluated]] = []
        for ours, sender in self._key_pairs(step, hash):
            if shared := hpke.decapsulate(kem_hash, step.kemct, ours, sender):
                id, sid = ours.public.id(hash), sender.id(hash) if sender else None
                named = step if (id, sid) == (step.id, step.sid) else replace(step, id=id, sid=sid)
                evaluated.append((ours.public, evaluate_hpke(hash, named, shared)))
        return evaluated


def _fits(key: PublicKey, kem: str, id: bytes | None, hash: str) -> bool:
    return key.kem == kem and (id is None or id == key.id(hash))


def _kem_hashes(lock: Lock, header: Header) -> list[str]:
    """The draft puts the file's Hash inside DHKEM too, where HPKE libraries keep HKDF-SHA256. Both occur.

    One writer made all of a LOCK's steps, so the two are never mixed.
    """
    has_dhkem = any(isinstance(step, HpkeStep) and step.kem != ML_KEM for step in lock.steps)
    return list(dict.fromkeys([header.config.hash, SHA_256])) if has_dhkem else [header.config.hash]


def _confidence(lock: Lock) -> tuple[bool, int]:
    """Order the LOCKs to try: keys with an id, then hinted keys, then anonymous ones, then passphrases."""
    keyed = [0 if step.id else 1 if step.hint else 2 for step in lock.steps if isinstance(step, HpkeStep)]
    return lock.needs_passphrase, max(keyed, default=0)


def _why_locked(header: Header, *, tried_passphrase: bool) -> FormatError:
    locks = [lock for lock in header.locks if isinstance(lock, Lock)]
    faults = [
        (number, fault) for number, fault in enumerate(header.locks, 1) if isinstance(fault, FormatError)
    ]
    if not locks:
        number, fault = next((pair for pair in faults if not isinstance(pair[1], Unsupported)), faults[0])
        return type(fault)(f"LOCK {number}: {fault}")
    needs = ", or ".join(map(str, locks[:3])) + (f", or one of {len(locks) - 3} more" if locks[3:] else "")
    if tried_passphrase:
        cause = "wrong passphrase" + (
            "" if len(locks) == len(locks[0].steps) == 1 else f"; it opens with {needs}"
        )
    else:
        cause = f"no key fits; it opens with {needs} (see --identity and --passphrase-file)"
    return Locked(cause + (f"; LOCK {faults[0][0]} was skipped: {faults[0][1]}" if faults else ""))


def _run_kdf(step: PassStep, passphrase: bytes) -> bytes:
    """The fixed costs of section 5.6.2."""
    if step.kdf == "pbkdf2":
        return hashlib.pbkdf2_hmac("sha256", passphrase, step.salt, PBKDF2_ITERATIONS, KEY_SIZE)
    from argon2.low_level import Type, hash_secret_raw

    with _argon2_slots:
        return hash_secret_raw(passphrase, step.salt, 2, 65536, 1, KEY_SIZE, Type.ID)
