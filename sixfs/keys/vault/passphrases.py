"""Passphrase files, and the keyring that opens a key file through them.

Each holds the private half of a member's key pair. So a new key file takes nobody's passphrase.
"""

import os
import re
import secrets
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import msgspec

from formats import Damaged, FormatError, Locked
from formats.safe import Config, Identity, Keyring, Passphrase, PublicKey
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import new_envelope
from sixfs.keys.readers import key_ids
from sixfs.keys.vault import keyfile
from sixfs.keys.vault.keyfile import COPY, NOTICE, KeyFile

MOST = 64
"""A passphrase is tried on each file in turn."""
NAME = re.compile(r"([0-9a-f]{16})-[0-9a-f]{16}\.passphrase")


class _Stored(msgspec.Struct):
    format: int
    vault: str


class PassphraseFile(NamedTuple):
    pair: Identity
    vault: str
    """The id of the one vault key that the passphrase vouches for."""
    envelope: Envelope
    name: str = ""

    @classmethod
    def new(
        cls, passphrase: bytes, keys: tuple[PublicKey, ...], vault: str, keyring: Keyring
    ) -> "PassphraseFile":
        """The passphrase and all the `keys` are needed together."""
        return cls(
            Identity.generate(), vault, new_envelope(Config(), [[Passphrase(passphrase), *keys]], keyring)
        )

    def write(self, dir_fd: int) -> "PassphraseFile":
        """It gets a name of its own each time, so that no sync ever meets two versions of one."""
        name = f"{owner(self.pair.public)}-{secrets.token_hex(8)}.passphrase"
        content = self.pair.pem() + msgspec.json.encode(_Stored(keyfile.FORMAT, self.vault)) + b"\n"
        keyfile.write_sealed(dir_fd, name, self.envelope, content)
        return self._replace(name=name)


def owner(pair: PublicKey) -> str:
    return keyfile.key_id(pair)[:16]


def names_in(dir_fd: int, owners: set[str]) -> list[str]:
    """The passphrase files of these key pairs, each followed by its copy."""
    found = ((name, NAME.fullmatch(name.removesuffix(COPY))) for name in sorted(os.listdir(dir_fd)))
    return [name for name, match in found if match and match[1] in owners]


def owners_in(key_file: KeyFile) -> set[str]:
    return {owner(member.pair) for member in key_file.members if member.pair}


class MemberKeyring(Keyring):
    """It opens the key files of one folder, with the user's `own` keys or else through a passphrase file."""

    def __init__(self, own: Keyring, dir_fd: int) -> None:
        super().__init__()
        self.own, self.dir_fd = own, dir_fd
        self.opened: list[PassphraseFile] = []
        self._errors: dict[str, OSError | FormatError | None] = {}  # of the files that were tried

    def unlock(self, header: Header) -> Envelope:
        usable = zip(header.lock_blocks, header.locks, strict=True)
        known = tuple(
            block for block, lock in usable if isinstance(lock, Lock) or block.split() != NOTICE.split()
        )
        header = replace(header, lock_blocks=known or header.lock_blocks)
        try:
            return self.own.unlock(header)
        except Locked as error:
            refusal: OSError | FormatError = error
        for name in self._names_for(header):
            self._open(name)
            with suppress(Locked):
                return super().unlock(header)
        errors = list(filter(None, map(self._errors.get, self._names_for(header))))
        if errors and self.own.passphrases():
            refusal = next((one for one in errors if isinstance(one, Locked)), errors[0])
        raise refusal

    def try_all(self, header: Header) -> None:
        """A key may have opened the key file, and the user have given a passphrase too. Nothing is asked."""
        ask, self.own.ask = self.own.ask, None
        try:
            for name in self._names_for(header) if self.own.passphrases() else ():
                self._open(name)
        finally:
            self.own.ask = ask

    def file_of(self, pair: PublicKey | None) -> PassphraseFile | None:
        return next((one for one in self.opened if pair and one.pair.public.raw == pair.raw), None)

    def credentials_for(self, key_file: KeyFile) -> dict[str, list[Credential]]:
        """The members that the user can be, by name, each with what it took."""
        self.try_all(header := key_file.envelope.header)
        direct, found = dict(self.own.ways_in(header)), {}
        for member, lock in zip(key_file.members, header.locks, strict=True):
            if file := self.file_of(member.pair):
                found[member.name] = next(self.own.ways_in(file.envelope.header))[1]
            elif isinstance(lock, Lock) and lock in direct:
                found[member.name] = direct[lock]
        return found

    def _names_for(self, header: Header) -> list[str]:
        return names_in(self.dir_fd, {id.hex()[:16] for id in key_ids(header) if id})[: 4 * MOST]

    def _open(self, name: str) -> None:
        if name in self._errors:
            return
        self._errors[name] = None
        try:
            self.opened.append(found := _read(self.dir_fd, name, self.own))
            self.identities.append(found.pair)
        except (OSError, FormatError) as error:
            self._errors[name] = error


def _read(dir_fd: int, name: str, keyring: Keyring) -> PassphraseFile:
    """Anyone can lock a file to a public key, and copy a true LOCK into it. So there must be just the one."""
    content, envelope = keyfile.read_sealed(dir_fd, name, keyring)
    locks = envelope.header.locks
    try:
        pair, rest = keyfile.split(content)
        if len(locks) == 1 and isinstance(locks[0], Lock) and locks[0].needs_passphrase:
            return PassphraseFile(
                pair, msgspec.json.decode(rest, type=_Stored).vault, envelope, name.removesuffix(COPY)
            )
    except (msgspec.DecodeError, ValueError):
        pass
    raise Damaged(f"{name} is not a passphrase file")
