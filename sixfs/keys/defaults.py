"""The default LOCKs of a mount: who a file that is created there is locked to, if it replaces no other."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from formats import FormatError
from formats.blocking import may_block
from formats.safe import Config, Keyring
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.recipients import new_envelope
from sixfs.errors import BAD_USAGE, NO_KEY, Failure
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials

PASSPHRASE_TRIALS = 16
POOL_SIZE = 4

Survey = Callable[[], Iterator[Header]]
"""Gives the headers of some of a folder's SAFE files, from the start each time it is called."""


class Default(NamedTuple):
    envelope: Callable[[], Envelope] | None
    """Gives the LOCKs and the content key for one new file. If it is None, the mount is read-only."""
    sentence: str | None
    """Tells the user who new files are locked to."""


def for_folder(
    folder: str,
    survey: Survey,
    credentials: Credentials,
    keyring: Keyring,
    recipients: tuple[str, ...],
    config: Config | None,
) -> Default:
    """Lock new files to the user's own credentials and to `recipients`.

    With no `config` the mount is read-only, but the user may still be asked for a passphrase to read with.
    """
    passphrase = next(iter(credentials.file_passphrases()), None)
    if not credentials.passphrases and _needs_passphrase(survey, keyring):
        asked = next(iter(keyring.passphrases()), None)
        passphrase = None if credentials.identities else asked
    if config is None:
        return Default(None, None)
    own, words = credentials.own_lock(passphrase)
    if not own:
        if recipients:
            raise Failure(
                "--recipient needs a key or passphrase of your own too, to read what is written", BAD_USAGE
            )
        return Default(None, "read-only, as there is no passphrase or key to lock new files with")
    if passphrase and not _is_proven(passphrase, folder, survey, keyring):
        credentials.confirmed(passphrase)
    others = [[keyfiles.public_key(path) for path in keyfiles.split_keys(text)] for text in recipients]
    make = functools.partial(new_envelope, config, [own, *others], keyring)
    sentence = "new files are locked to " + ", and to ".join([words, *recipients])
    if others:
        new_envelope(config, others)  # a key that cannot be used must fail now, not at a save
    return Default(EnvelopePool(make) if passphrase else make, sentence)


def for_file(read_header: Callable[[], Header], keyring: Keyring) -> Callable[[], Envelope]:
    """Beside a single mounted file, new files get its LOCKs.

    Its header is read again for each of them, so that a `lock rekey` counts. If that fails, as it does
    while an editor has renamed the file away, the last header is used.
    """
    latest = keyring.unlock(read_header())

    def envelope() -> Envelope:
        nonlocal latest
        with suppress(OSError, FormatError):
            if (header := read_header()) != latest.header:
                latest = keyring.unlock(header)
        return latest

    return envelope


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


def _is_proven(passphrase: bytes, folder: str, survey: Survey, keyring: Keyring) -> bool:
    """Try the passphrase on the folder's files, and fail if it opens none. False means that none can tell."""

    def outcomes() -> Iterator[bool]:
        for header in survey():
            with suppress(FormatError):
                if (outcome := keyring.proves(passphrase, header)) is not None:
                    yield outcome

    tried = 0
    for opens in islice(outcomes(), PASSPHRASE_TRIALS):
        if opens:
            return True
        tried += 1
    if tried:
        files = "the one file" if tried == 1 else f"any of the {tried} files"
        raise Failure(f"{folder}: wrong passphrase: it does not open {files} that it was tried on", NO_KEY)
    return False


def _needs_passphrase(survey: Survey, keyring: Keyring) -> bool:
    """Whether the keys at hand open nothing there, and a passphrase might."""
    keys_alone, might = Keyring((), keyring.identities, keyring.senders), False
    for header in survey():
        with suppress(FormatError):
            might = might or keys_alone.takes_passphrase(header)
            keys_alone.unlock(header)
            return False
    return might
