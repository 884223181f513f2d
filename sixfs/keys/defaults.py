"""What the files that are created in a folder mount are locked to."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from formats import FileSource, FormatError
from formats.safe import Config, Keyring
from formats.safe.locks.header import Envelope, Header, read_header
from formats.safe.locks.recipients import new_envelope
from sixfs.errors import BAD_USAGE, NO_KEY, Failure
from sixfs.fuse.control import mounts
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.policy import Prepared
from sixfs.tree.views.kinds import SAFE, kind_by_name

SURVEYED_ENTRIES = 20_000
SURVEYED_FILES = 200
PASSPHRASE_TRIALS = 16


class Choice(NamedTuple):
    envelope: Callable[[], Envelope] | None
    """None makes the mount read-only."""
    sentence: str | None


def for_folder(
    folder: str,
    credentials: Credentials,
    keyring: Keyring,
    recipients: tuple[str, ...],
    config: Config | None,
) -> Choice:
    """With no `config` nothing will be written, but a passphrase may still have to be asked for."""
    passphrase = next(iter(credentials.file_passphrases()), None)
    if not credentials.passphrases and _needs_passphrase(folder, keyring):
        asked = next(iter(keyring.passphrases()), None)
        passphrase = None if credentials.identities else asked
    if config is None:
        return Choice(None, None)
    own, words = credentials.own_lock(passphrase)
    if not own:
        if recipients:
            raise Failure(
                "--recipient needs a key or passphrase of your own too, to read what is written", BAD_USAGE
            )
        return Choice(None, "read-only, as there is no passphrase or key to lock new files with")
    if passphrase and not _is_proven(passphrase, folder, keyring):
        credentials.confirmed(passphrase)
    others = [[keyfiles.public_key(path) for path in keyfiles.split_keys(text)] for text in recipients]
    make = functools.partial(new_envelope, config, [own, *others], keyring)
    sentence = "new files are locked to " + ", and to ".join([words, *recipients])
    if others:
        new_envelope(config, others)  # a key that cannot be used must fail now, not at a save
    return Choice(Prepared(make) if passphrase else make, sentence)


def _is_proven(passphrase: bytes, folder: str, keyring: Keyring) -> bool:
    """False if there is nothing to try it on."""

    def outcomes() -> Iterator[bool]:
        for header in _headers(folder):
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


def _needs_passphrase(folder: str, keyring: Keyring) -> bool:
    """Whether the keys at hand open nothing there, and a passphrase might."""
    keys_alone, might = Keyring((), keyring.identities, keyring.senders), False
    for header in _headers(folder):
        with suppress(FormatError):
            might = might or keys_alone.takes_passphrase(header)
            keys_alone.unlock(header)
            return False
    return might


def _headers(folder: str) -> Iterator[Header]:
    files = (
        path
        for path in islice(_files(folder), SURVEYED_ENTRIES)
        if kind_by_name(os.path.basename(path)) is SAFE
    )
    for path in islice(files, SURVEYED_FILES):
        with suppress(OSError, FormatError), FileSource(path) as file:
            yield read_header(file)


def _files(top: str) -> Iterator[str]:
    """Nearest first. A folder stands as an empty path, so that it counts against the limit too."""
    folders, elsewhere = deque([top]), {mount.mountpoint for mount in mounts()}
    while folders:
        with suppress(OSError), os.scandir(folders.popleft()) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False) and entry.path not in elsewhere:
                    folders.append(entry.path)
                yield entry.path if entry.is_file(follow_symlinks=False) else ""
