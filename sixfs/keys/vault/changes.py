"""Writing a vault's key folder: a new key file, and the upkeep that any member's command does."""

import fcntl
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

from formats.storage.advisory import flock
from sixfs.errors import Failure, about
from sixfs.keys.vault import keyfile, members, passphrases, spares
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.heads import Vault, key_file_names, key_folder, open_vault
from sixfs.keys.vault.keyfile import COPY, KeyFile, Member
from sixfs.keys.vault.passphrases import PassphraseFile


class Change(NamedTuple):
    """A vault whose key files nobody else on this machine is changing."""

    vault: Vault
    root_fd: int
    key_fd: int

    def commit(self, new: KeyFile, files: Sequence[PassphraseFile] = ()) -> None:
        """Write the next key file, after its passphrase files. Only then delete what they replace."""
        with about(os.path.join(self.vault.root, KEY_FOLDER)):
            written = self.write_passphrases(files)
            keyfile.write(self.key_fd, new)
            self.sweep(new)
            spares.keep(self.key_fd, new, written, mend=True)

    def write_passphrases(self, files: Sequence[PassphraseFile]) -> list[PassphraseFile]:
        return [file.write(self.key_fd) for file in files]

    def sweep(self, head: KeyFile) -> None:
        folder = self.vault.folder
        gone = set().union(*map(passphrases.owners_in, folder.heads)) - passphrases.owners_in(head)
        self._delete([name for name, version in folder.versions.items() if version in head.ancestors])
        self._delete(passphrases.names_in(self.key_fd, gone))
        outdated = {
            name
            for one in folder.keyring.opened
            if one.vault != head.id
            for name in (one.name, one.name + COPY)
        }
        for file in folder.keyring.opened:
            names = passphrases.names_in(self.key_fd, {passphrases.owner(file.pair.public)})
            if not outdated.issuperset(names):
                self._delete([name for name in names if name in outdated])

    def converted(self) -> tuple[tuple[Member, ...], list[PassphraseFile]]:
        """The members, of whom those from format 1 whose passphrases were given have a key pair now."""
        head, keyring = self.vault.head, self.vault.folder.keyring
        everyone, files = head.members, []
        waiting = [member for member in everyone if member.kdf and not member.pair]
        known = keyring.credentials_for(head) if waiting else {}
        for member in waiting:
            if passphrase := members.passphrase_in(known.get(member.name, ())):
                new, file = members.with_passphrase(
                    member, passphrase, head.id, head.generation + 1, keyring.own
                )
                everyone = members.joined([one for one in everyone if one is not member], new, head.envelope)
                files.append(file)
        return everyone, files

    def _delete(self, names: list[str]) -> None:
        for name in names:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=self.key_fd)


def tended(vault: Vault, root_fd: int, *, may_write: bool) -> Vault:
    """Keep the copies whole, and the user's passphrase file up to date. The vault works if that fails."""
    if not vault.is_pinned:
        return vault
    with suppress(OSError, Failure), ExitStack() as stack:
        change, head, keyring = Change(vault, root_fd, key_folder(root_fd)), vault.head, vault.folder.keyring
        stack.callback(flock, change.key_fd, fcntl.LOCK_UN)
        may_write = (
            may_write and not vault.why_read_only and flock(change.key_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        )
        may_write = may_write and key_file_names(change.key_fd) == list(vault.folder.versions)
        spares.keep(change.key_fd, head, keyring.opened, mend=may_write)
        if not may_write or head.format < keyfile.FORMAT:
            return vault
        everyone, files = change.converted()
        if files:
            change.commit(replace(head, members=everyone).after([head]), files)
        elif keyring.opened and (files := members.renewed_files(keyring, head.members, head.id)):
            written = change.write_passphrases(files)
            change.sweep(head)
            spares.keep(change.key_fd, head, written, mend=True)
        if files or key_file_names(change.key_fd) != list(vault.folder.versions):
            return open_vault(vault.root, root_fd, keyring.own)
    return vault
