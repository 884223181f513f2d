"""How commands get at a vault: opening it, taking turns with others, and choosing the keyring for a file."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import NamedTuple

from formats.paths import READABLE
from formats.safe import Identity, Keyring
from formats.safe.locks.header import Header
from formats.storage.advisory import flock, flocked
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault import keyfile
from sixfs.keys.vault.files import Keys, VaultKeyring, is_under, vault_key_id
from sixfs.keys.vault.finding import KEY_FOLDER, has_key_folder, vault_of
from sixfs.keys.vault.heads import Vault, key_folder, open_vault
from sixfs.keys.vault.keyfile import KeyFile
from sixfs.keys.vault.pins import Pins
from sixfs.paths import is_within

UNMOUNT_PATIENCE = 1.0
"""A daemon ends a moment after `umount` has returned."""


class Change(NamedTuple):
    """A vault whose key files nobody else on this machine is changing."""

    vault: Vault
    keyring: Keyring
    """The user's own, which opened the key file."""
    root_fd: int

    def commit(self, new: KeyFile) -> None:
        """Write the next key file, and only then delete those that it replaces."""
        with about(os.path.join(self.vault.root, KEY_FOLDER)), key_folder(self.root_fd) as fd:
            keyfile.write(fd, new)
        self.sweep(new)

    def sweep(self, head: KeyFile) -> None:
        with about(os.path.join(self.vault.root, KEY_FOLDER)), key_folder(self.root_fd) as fd:
            for name, version in self.vault.folder.versions.items():
                if version in head.ancestors:
                    with suppress(FileNotFoundError):
                        os.unlink(name, dir_fd=fd)


@contextmanager
def root_opened(root: str) -> Iterator[int]:
    with about(root):
        fd = os.open(root, READABLE)
    try:
        yield fd
    finally:
        os.close(fd)


def member_keyring(root: str, credentials: Credentials) -> Keyring:
    """The pin vouches for a key file, so it needs no sender."""
    keyring = credentials.keyring(root)
    keyring.require_sender = False
    return keyring


def read_vault(root: str, credentials: Credentials) -> Vault:
    with root_opened(root) as fd:
        return check_sender(open_vault(root, fd, member_keyring(root, credentials)), credentials)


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
        vault = open_vault(root, fd, member_keyring(root, credentials))
        vault.check_writable()
        yield vault


@contextmanager
def changing(root: str, credentials: Credentials, *, rotates: bool = False) -> Iterator[Change]:
    with root_opened(root) as root_fd, ExitStack() as stack:
        if rotates and not _take_key(root_fd):
            raise Failure(
                f"{root}: it is mounted for writing, or another command is changing it; unmount it first"
            )
        with about(root):
            stack.enter_context(flocked(stack.enter_context(key_folder(root_fd)), fcntl.LOCK_EX))
        keyring = member_keyring(root, credentials)
        yield Change(open_vault(root, root_fd, keyring), keyring, root_fd)


def _take_key(root_fd: int) -> bool:
    deadline = time.monotonic() + UNMOUNT_PATIENCE
    while not (is_taken := flock(root_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return is_taken


class Keyrings:
    """Gives the keyring for each of many files. It opens each vault once."""

    def __init__(self, credentials: Credentials, subject: str) -> None:
        self._credentials = credentials
        self.own = credentials.keyring(subject)
        self._vault_of = cache(vault_of)
        self._opened: dict[str, Vault | Failure] = {}

    def root_of(self, path: str) -> str | None:
        """The vault that a file is in. The key files themselves are ordinary SAFE files."""
        folder = os.path.dirname(path) or "."
        root = vault_of(path) if os.path.islink(path) else self._vault_of(folder)
        is_key_file = root and is_within(os.path.realpath(folder), os.path.join(root, KEY_FOLDER))
        return None if is_key_file else root

    def for_file(self, root: str | None, header: Header) -> Keyring:
        """A copy outside its vault, such as git makes for a diff, opens under any of the vault's keys."""
        id = vault_key_id(header)
        if id and any(is_under(header, key) for key in self.own.identities):
            return self.own
        if root:
            keys = self._open(root).keys
            return VaultKeyring(lambda: keys)
        for home in self._homes_of(id) if id else []:
            if key := next((key for key in self._open(home).keys.older if is_under(header, key)), None):
                return self.for_file(home, header) if self.own.require_sender else only(key)
        return self.own

    def _homes_of(self, id: bytes) -> Iterator[str]:
        pinned, here = Pins.read().paths_of(id[: keyfile.ID_SIZE].hex()), self._vault_of(".")
        return filter(has_key_folder, sorted(pinned, key=lambda path: path != here) or filter(None, [here]))

    def _open(self, root: str) -> Vault:
        if root not in self._opened:
            try:
                self._opened[root] = vault = read_vault(root, self._credentials)
                if not vault.is_pinned:
                    self._credentials.warn(f"{root}: {vault.why_read_only}")
            except Failure as failure:
                self._opened[root] = failure
        if isinstance(found := self._opened[root], Failure):
            raise found.with_traceback(None)
        return found


def only(*keys: Identity) -> VaultKeyring:
    """A keyring that takes any file under one of these keys."""
    return VaultKeyring(lambda: Keys(keys))
