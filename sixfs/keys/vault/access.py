"""How commands get at a vault: opening it, and taking turns with others."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from formats.paths import READABLE
from formats.safe import Keyring
from formats.storage.advisory import flock, flocked
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault import remembering
from sixfs.keys.vault.changes import Change, tended
from sixfs.keys.vault.heads import Untrusted, Vault, key_folder, open_vault
from sixfs.keys.vault.keyfile import KeyFile
from sixfs.keys.vault.passphrases import MemberKeyring

UNMOUNT_PATIENCE = 1.0
"""A daemon ends a moment after `umount` has returned."""

T = TypeVar("T")


@contextmanager
def root_opened(root: str) -> Iterator[int]:
    with about(root):
        fd = os.open(root, READABLE)
    try:
        yield fd
    finally:
        os.close(fd)


def with_any_keyring(root: str, credentials: Credentials, open: Callable[[Keyring], T]) -> T:
    """Try a remembered passphrase first, and then the user's own credentials. A pin needs no sender."""
    if not credentials.sources and (recalled := remembering.recall(root)):
        quiet = Credentials(lambda question: None, lambda text: None, credentials.identity_files)
        quiet.sources.append(lambda: recalled)
        try:
            result = open(quiet.keyring())
            credentials.remember = False
            return result
        except Failure as failure:
            if isinstance(failure, Untrusted):
                raise
    keyring = credentials.keyring(root)
    keyring.require_sender = False
    return open(keyring)


def unlock(root: str, root_fd: int, credentials: Credentials, *, may_write: bool = True) -> Vault:
    """With `may_write`, the key folder gets its upkeep."""
    vault = with_any_keyring(root, credentials, partial(open_vault, root, root_fd))
    keep_passphrase(root, vault.head, vault.folder.keyring, credentials)
    return tended(vault, root_fd, may_write=may_write)


def keep_passphrase(root: str, head: KeyFile, keyring: MemberKeyring, credentials: Credentials) -> None:
    """Put it in the desktop's keyring if that was asked for, or if the user takes the dialog's offer."""
    is_offered = credentials.has_asked and credentials.dialog() is not None
    if not (credentials.remember or (is_offered and remembering.may_offer(root))):
        return
    ways = keyring.credentials_for(head).values()
    if not (passphrase := next(filter(None, map(credentials.passphrase_behind, ways)), None)):
        return
    if credentials.remember:
        remembering.remember(root, passphrase)
        credentials.remember = False
    elif confirm := credentials.dialog():
        try:
            is_wanted = confirm(f"Remember the passphrase of {os.path.basename(root)} in your keyring?")
            remembering.remember(root, passphrase) if is_wanted else remembering.decline(root)
        except Failure as failure:
            credentials.warn(str(failure))


def read_vault(root: str, credentials: Credentials, *, may_write: bool = True) -> Vault:
    with root_opened(root) as fd:
        return check_sender(unlock(root, fd, credentials, may_write=may_write), credentials)


def check_sender(vault: Vault, credentials: Credentials) -> Vault:
    """A vault's own key is a trusted sender once it is pinned."""
    if credentials.require_sender and not vault.is_pinned:
        raise Failure(f"{vault.root}: no trusted sender locked it: {vault.why_read_only}", NO_KEY)
    return vault


def hold_key(root: str, root_fd: int) -> None:
    """Keep a rotation out for as long as `root_fd` is open. Whoever writes files to the vault calls this."""
    if not flock(root_fd, fcntl.LOCK_SH | fcntl.LOCK_NB):
        raise Failure(f"{root}: its key is being rotated; try again when that has ended")


@contextmanager
def writing(root: str, credentials: Credentials) -> Iterator[Vault]:
    with root_opened(root) as fd:
        hold_key(root, fd)
        vault = unlock(root, fd, credentials)
        vault.check_writable()
        yield vault


@contextmanager
def changing(root: str, credentials: Credentials, *, rotates: bool = False) -> Iterator[Change]:
    with root_opened(root) as root_fd:
        if rotates and not _take_key(root_fd):
            raise Failure(
                f"{root}: it is mounted for writing, or another command is changing it; unmount it first"
            )
        with about(root):
            key_fd = key_folder(root_fd)
        with flocked(key_fd, fcntl.LOCK_EX):
            yield Change(unlock(root, root_fd, credentials, may_write=False), root_fd, key_fd)


def _take_key(root_fd: int) -> bool:
    deadline = time.monotonic() + UNMOUNT_PATIENCE
    while not (is_taken := flock(root_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return is_taken
