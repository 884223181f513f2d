"""The default LOCKs of a mount: who a file that is created there is locked to, if it replaces no other."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from formats import FormatError
from formats.blocking import may_block
from formats.safe import Config, Keyring, Passphrase
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import new_envelope, with_locks
from formats.safe.locks.steps import KDFS, PassStep
from sixfs.errors import BAD_USAGE, NO_KEY, Failure
from sixfs.keys import keyfiles
from sixfs.keys.credentials import WEAK, Credentials, is_weak
from sixfs.keys.policy import InferringPolicy
from sixfs.keys.readers import Audience, has_several_steps, needed_together, reader_for
from sixfs.keys.sealing import Sealer, renewal

PASSPHRASE_TRIALS = 16
POOL_SIZE = 4

Report = Callable[[str, str], None]
"""Takes a path in the mount, and a line for the status."""


class Default(NamedTuple):
    sealer: Sealer | None
    """If it is None, the mount is read-only."""
    sentence: str | None
    """Tells the user who new files are locked to, or why there can be none."""


def for_folder(
    folder: str,
    headers: list[Header],
    credentials: Credentials,
    keyring: Keyring,
    recipients: tuple[str, ...],
    config: Config | None,
    report: Report,
) -> Default:
    """Lock new files to the user's own credentials and to `recipients`. `headers` are of the folder's files.

    With no `config` the mount is read-only, but the user may still be asked for a passphrase to read with.
    """
    keys_open_some = _try_keys(headers, credentials, keyring)
    tested = f"the SAFE files here ({len(headers)} tried)"
    passphrase = next(iter(credentials.file_passphrases(headers)), None)
    if not (credentials.passphrases or keys_open_some) and any(map(keyring.takes_passphrase, headers)):
        asked = next(iter(keyring.passphrases()), None)
        passphrase = None if credentials.identities else asked
    if config is None:
        if headers and keyring.identities and not (keys_open_some or credentials.passphrases):
            report("", f"your keys open none of {tested}")
        return Default(None, None)
    tried = passphrase or (None if keys_open_some else next(iter(credentials.passphrases), None))
    is_typo_fatal = bool(passphrase) or not (keys_open_some or credentials.sources)
    is_proven = bool(tried and _is_proven(tried, headers, keyring, folder if is_typo_fatal else None))
    together = _needed_together(headers, keyring)
    try:
        usual = credentials.own_lock(passphrase)
    except Failure as failure:  # the default key, which no other may stand in for
        if recipients:
            raise
        report("", f"read-only, as your default key cannot be used: {failure}")
        return Default(None, None)
    own = together if len(together) > len(usual) else usual
    if not own:
        if recipients:
            raise Failure(
                "--recipient needs a key or passphrase of your own too, to read what is written", BAD_USAGE
            )
        return Default(None, "read-only, as there is no passphrase or key to lock new files with")
    if headers and not (keys_open_some or is_proven or together):
        opens_nothing = f"{credentials.in_words(own)} opens none of {tested}"
        if remedy := _what_is_missing(own, headers, credentials):
            report("", f"read-only, as {opens_nothing}; {remedy}")
            return Default(None, None)
        report("", opens_nothing)
    audience = Audience(
        own, {text: list(map(keyfiles.recipient_key, keyfiles.split_keys(text))) for text in recipients}
    )
    sentence = "new files are locked to " + ", and to ".join([credentials.in_words(own), *recipients])
    if passphrase and not (is_proven or passphrase in together):
        credentials.confirmed(passphrase, warn=False)
        sentence += f"; {WEAK}" * is_weak(passphrase)
    keys = credentials.known_keys(recipients)
    default, alone = _envelopes(audience, config, keyring)
    return Default(Sealer(InferringPolicy(audience, keys, report), keyring, default, alone, keys), sentence)


def for_file(
    read_header: Callable[[], Header], credentials: Credentials, keyring: Keyring, report: Report
) -> Sealer:
    """Beside a single mounted file, new files get its readers.

    Its header is read again for each of them, so that a `lock rekey` counts. If that fails, as it does
    while an editor has renamed the file away, the last header is used.
    """
    latest, keys = keyring.unlock(read_header()), credentials.known_keys()

    def borrowed() -> Envelope:
        nonlocal latest
        with suppress(OSError, FormatError):
            if (header := read_header()) != latest.header:
                latest = keyring.unlock(header)
        return latest

    def renewed() -> Envelope:
        return (renewal(borrowed().header, keys, keyring) or borrowed)()

    return Sealer(InferringPolicy(None, keys, report), keyring, renewed, borrowed, keys)


def own_envelope(own: list[Credential], config: Config, keyring: Keyring) -> Envelope:
    return new_envelope(
        config, [[Passphrase(one) if isinstance(one, bytes) else one for one in own]], keyring
    )


class EnvelopePool:
    """Makes passphrase LOCKs ahead of need: each is slow, and an editor creates several files at once."""

    def __init__(self, make: Callable[[], Envelope]) -> None:
        self._make = make
        self._workers = ThreadPoolExecutor(2, thread_name_prefix="new-lock")
        self._lock = threading.Lock()  # guards the queue
        self._queue: deque[Future[Envelope]] = deque(self._workers.submit(make) for _ in range(POOL_SIZE))

    def __call__(self) -> Envelope:
        with self._lock:
            if not self._queue[0].done():
                may_block()
            self._queue.append(self._workers.submit(self._make))
            first = self._queue.popleft()
        return first.result()


def _envelopes(
    audience: Audience, config: Config, keyring: Keyring
) -> tuple[Callable[[], Envelope], Callable[[], Envelope]]:
    """Return the makers of the default LOCKs, and of a LOCK for the user alone."""
    others = list(audience.recipients.values())
    if others:
        new_envelope(config, others)  # a key that cannot be used must fail now, not at a save
    make = partial(own_envelope, list(audience.own), config, keyring)
    alone = EnvelopePool(make) if any(isinstance(one, bytes) for one in audience.own) else make
    return (lambda: with_locks(alone(), others)) if others else alone, alone


def _try_keys(headers: list[Header], credentials: Credentials, keyring: Keyring) -> bool:
    """Whether keys alone open any of the files. The user is asked for a protected key that one needs."""
    keys_alone, opens_some = Keyring((), (), keyring.senders, require_sender=keyring.require_sender), False
    keys_alone.identities = keyring.identities
    for header in headers:
        if credentials.protected_keys_for(header) and not any(keys_alone.ways_in(header)):
            credentials.unlock_keys_for(header)
        opens_some = opens_some or any(keys_alone.ways_in(header))
    return opens_some


def _is_proven(passphrase: bytes, headers: list[Header], keyring: Keyring, folder: str | None) -> bool:
    """Whether the passphrase opens one of the files. With a `folder`, fail if they show it to be wrong."""

    def outcomes() -> Iterator[bool]:
        for header in headers:
            with suppress(FormatError):
                if (outcome := keyring.proves(passphrase, header)) is not None:
                    yield outcome

    tried = 0
    for opens in islice(outcomes(), PASSPHRASE_TRIALS):
        if opens:
            return True
        tried += 1
    if tried and folder:
        files = "the one file" if tried == 1 else f"any of the {tried} files"
        raise Failure(f"{folder}: wrong passphrase: it does not open {files} that it was tried on", NO_KEY)
    return False


def _needed_together(headers: list[Header], keyring: Keyring) -> list[Credential]:
    """If one of the files takes several of the user's credentials at once, so will new files."""
    candidates = islice(filter(has_several_steps, headers), PASSPHRASE_TRIALS)
    return next(filter(None, (needed_together(keyring, header) for header in candidates)), [])


def _what_is_missing(own: list[Credential], headers: list[Header], credentials: Credentials) -> str | None:
    """The user's own credentials open nothing. Return a remedy, unless that may be just what was meant."""
    has_passphrase = any(isinstance(one, bytes) for one in own)
    if has_passphrase and (locked := next(filter(None, map(credentials.protected_keys_for, headers)), None)):
        return f"it may be a wrong passphrase for the key {locked[0]}"
    if any(_is_part_of_a_lock(own, header) for header in headers):
        return "they need several things together, so give all of those"
    if not (has_passphrase or credentials.identities):
        return "give their passphrase, or name a key with --identity"
    return None


def _is_part_of_a_lock(own: list[Credential], header: Header) -> bool:
    ours = reader_for(own, header.config.hash)
    locks = (lock for lock in header.locks if isinstance(lock, Lock) and len(lock.steps) > 1)
    return any(
        KDFS[0] in ours if isinstance(step, PassStep) else step.id is None or step.id in ours
        for lock in locks
        for step in lock.steps
    )
