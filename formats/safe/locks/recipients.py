"""New LOCKs: who is to open a file, and with what."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from formats.errors import InvalidInput
from formats.safe.config import Config
from formats.safe.derive import KEY_SIZE
from formats.safe.locks import hpke
from formats.safe.locks.header import MAX_HEADER_SIZE, MAX_LOCKS, Envelope, Header
from formats.safe.locks.keyring import MAX_PASSPHRASE_STEPS, Keyring
from formats.safe.locks.keys import KEMS, Identity, PublicKey
from formats.safe.locks.keywrap import MAX_STEPS, Evaluated, Lock, evaluate_hpke, wrap
from formats.safe.locks.steps import HINT, KDFS, LABEL, SALT_SIZE, HpkeStep, PassStep, Step
from formats.safe.memory import pinned


@dataclass(frozen=True)
class Passphrase:
    """A step that a passphrase opens."""

    secret: str | bytes = field(repr=False)
    _: KW_ONLY
    kdf: str = KDFS[0]
    label: str | None = None


@dataclass(frozen=True)
class Recipient:
    """A step that the private half of `key` opens. With a `sender` it also proves who made the LOCK."""

    key: PublicKey
    _: KW_ONLY
    anonymous: bool = False
    hint: str | None = None
    sender: Identity | None = None
    anonymous_sender: bool = False
    sender_hint: str | None = None
    label: str | None = None


Factor = Passphrase | Recipient | PublicKey
LockPlan = Factor | Sequence[Factor]
"""One LOCK: a single factor, or several that are all needed."""


def new_envelope(config: Config, plans: Iterable[LockPlan], keyring: Keyring | None = None) -> Envelope:
    """A fresh CEK in fresh LOCKs. A `keyring` keeps their passphrase secrets, to open them at no cost."""
    return with_locks(Envelope(Header.without_locks(config), pinned(os.urandom(KEY_SIZE))), plans, keyring)


def with_locks(envelope: Envelope, plans: Iterable[LockPlan], keyring: Keyring | None = None) -> Envelope:
    header = envelope.header
    locks = [_new_lock(envelope, plan if isinstance(plan, Sequence) else [plan], keyring) for plan in plans]
    if not locks:
        raise InvalidInput("no passphrase or key was given to lock it with")
    if any(lock.needs_passphrase for lock in locks):
        _check_openable([lock for lock in header.locks if isinstance(lock, Lock)], locks)
    blocks = [lock.render(header.config) for lock in locks]
    header = Header(header.config, header.config_block, (*header.lock_blocks, *blocks))
    if len(header.lock_blocks) > MAX_LOCKS or len(header.text) > MAX_HEADER_SIZE // 2:
        raise InvalidInput(f"the LOCKs are too many: at most {MAX_LOCKS}, in {MAX_HEADER_SIZE >> 21} MiB")
    return Envelope(header, envelope.cek)


def _new_lock(envelope: Envelope, factors: Sequence[Factor], keyring: Keyring | None) -> Lock:
    if not 1 <= len(factors) <= MAX_STEPS:
        raise InvalidInput(f"a LOCK takes 1 to {MAX_STEPS} steps")
    config = envelope.header.config
    made = [
        _pass_step(factor, keyring or Keyring())
        if isinstance(factor, Passphrase)
        else _hpke_step(factor if isinstance(factor, Recipient) else Recipient(factor), config.hash)
        for factor in factors
    ]
    lock = Lock(
        tuple(step for step, _ in made), wrap(config, [evaluated for _, evaluated in made], envelope.cek)
    )
    for step in lock.steps:
        if step.label is not None and not re.fullmatch(LABEL, step.label):
            raise InvalidInput(f"the label {step.label!r} may hold only ASCII letters, digits and hyphens")
        if config.lock_encoding == "armored" and _needs_readable(step):
            raise InvalidInput("hints, labels and anonymous keys need Lock-Encoding: readable")
    return lock


def _needs_readable(step: Step) -> bool:
    """The armored form is the binding form, which has every identifier and nothing for display."""
    hidden = isinstance(step, HpkeStep) and (step.id is None or (step.authenticated and step.sid is None))
    return hidden or step.label is not None


def _pass_step(factor: Passphrase, keyring: Keyring) -> tuple[Step, Evaluated]:
    if not factor.secret:
        raise InvalidInput("the passphrase is empty")
    step = PassStep(factor.kdf, os.urandom(SALT_SIZE), factor.label)
    return step, keyring.stretch(
        step, factor.secret.encode() if isinstance(factor.secret, str) else factor.secret
    )


def _hpke_step(factor: Recipient, hash: str) -> tuple[Step, Evaluated]:
    key, sender = factor.key, factor.sender
    if sender and (sender.public.kem != key.kem or not KEMS[key.kem].can_authenticate):
        raise InvalidInput("a sender's key and its recipient's must both be x25519, or both p-256")
    if any(hint is not None and not re.fullmatch(HINT, hint) for hint in (factor.hint, factor.sender_hint)):
        raise InvalidInput("a hint is four digits")
    kemct, shared = hpke.encapsulate(hash, key, sender)
    sid = sender.public.id(hash) if sender else None
    bound = HpkeStep(key.kem, kemct, key.id(hash), authenticated=bool(sender), sid=sid, label=factor.label)
    written = bound
    if factor.anonymous or factor.hint:
        written = replace(written, id=None, hint=factor.hint)
    if sender and (factor.anonymous_sender or factor.sender_hint):
        written = replace(written, sid=None, shint=factor.sender_hint)
    return written, evaluate_hpke(hash, bound, shared)


def _check_openable(old: list[Lock], new: list[Lock]) -> None:
    def lone_kdf(lock: Lock) -> str | None:
        return lock.steps[0].kdf if len(lock.steps) == 1 and isinstance(lock.steps[0], PassStep) else None

    kdfs = list(map(lone_kdf, old + new))
    for kdf in map(lone_kdf, new):
        if kdf and kdfs.count(kdf) > 1:  # section 6.2.3.2
            raise InvalidInput(
                f"a file may have only one LOCK that is just an {kdf} passphrase; try another KDF"
            )
    slow = sum(isinstance(step, PassStep) for lock in old + new for step in lock.steps)
    if slow > MAX_PASSPHRASE_STEPS:
        raise InvalidInput(f"a file may have at most {MAX_PASSPHRASE_STEPS} passphrase steps")
