"""The passphrases and private keys that the user gave, keeps in the key folder, or types when asked."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from formats import Locked
from formats.safe import Identity, Keyring, Passphrase, PublicKey, load_identity
from formats.safe.locks.header import Header
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys import keyfiles


@dataclass
class Credentials:
    """Nothing is read, run or asked before it is needed, and nothing twice."""

    prompt: Callable[[str], bytes | None]
    """Asks the user a question, and returns the passphrase that was typed, or None."""
    warn: Callable[[str], None]
    identity_files: tuple[str, ...] = ()
    sender_files: tuple[str, ...] = ()
    sources: list[Callable[[], bytes]] = field(default_factory=list)
    """Each of these gives a passphrase. They are in the order of the command line."""
    _typed: set[bytes] = field(default_factory=set, repr=False)
    _of_keys: set[bytes] = field(default_factory=set, repr=False)

    @cached_property
    def passphrases(self) -> list[bytes]:
        return [source() for source in self.sources]

    @cached_property
    def identities(self) -> dict[str, Identity]:
        """The private keys that `--identity` named, by their paths."""
        return {path: self.load_identity(path) for path in self.identity_files}

    @cached_property
    def stored_identities(self) -> dict[str, Identity]:
        found = {}
        for path in keyfiles.stored_keys():
            try:
                found[str(path)] = self.load_identity(path, may_ask=False)
            except Failure as failure:
                self.warn(
                    f"{failure}; it is not used" + (", unless --identity names it" * (failure.code == NO_KEY))
                )
        return found

    def keyring(self, subject: str | None = None) -> Keyring:
        """With a `subject`, it asks for that file's passphrase if one is needed and none was given."""

        def ask() -> bytes | None:
            answer = self.ask(f"Passphrase for {os.path.basename(subject or '')}")
            self.passphrases.extend(filter(None, [answer]))
            return answer

        return Keyring(
            self.passphrases,
            [*self.identities.values(), *self.stored_identities.values()],
            map(keyfiles.public_key, self.sender_files),
            ask=ask if subject else None,
        )

    def file_passphrases(self) -> list[bytes]:
        """Return the passphrases that were given, except any that turned out to unlock a private key."""
        _ = self.identities
        return [passphrase for passphrase in self.passphrases if passphrase not in self._of_keys]

    def new_passphrase(self) -> bytes | None:
        """Return the first passphrase, once it is confirmed, to lock something with."""
        passphrase = next(iter(self.file_passphrases()), None)
        return passphrase and self.confirmed(passphrase)

    def own_lock(
        self, passphrase: bytes | None, *, with_key: bool = True
    ) -> tuple[list[Passphrase | PublicKey], str]:
        """Return the steps of a LOCK for the user's own credentials, and a phrase that describes them.

        There are no steps if the user has neither a passphrase nor a key.
        """
        keys = self.identities if self.identities or passphrase else self.stored_identities
        steps: list[Passphrase | PublicKey] = [Passphrase(passphrase)] if passphrase else []
        words = ["your passphrase"] if passphrase else []
        for path, identity in list(keys.items())[:with_key]:
            steps.append(identity.public)
            words.append(f"the key {path}")
        return steps, " together with ".join(words)

    def confirmed(self, passphrase: bytes) -> bytes:
        """Return `passphrase`. If it was typed, the user first has to type it again."""
        if passphrase in self._typed:
            if self.prompt("The same passphrase again") != passphrase:
                raise Failure("the passphrases differ; nothing was locked", NO_KEY)
            self._typed.discard(passphrase)
        return passphrase

    def check_against(self, passphrase: bytes, file: str, header: Header, keyring: Keyring) -> None:
        """Refuse a passphrase that the file shows to be wrong. One that it proves need not be typed again.

        A key may have opened the file, and a mistyped passphrase must not then be used to lock it.
        """
        match keyring.proves(passphrase, header):
            case True:
                self._typed.discard(passphrase)
            case False:
                raise Failure(f"{file}: wrong passphrase; to change it, use --new-passphrase", NO_KEY)

    def ask(self, question: str) -> bytes | None:
        if answer := self.prompt(question):
            self._typed.add(answer)
        return answer

    def insist(self, question: str = "Passphrase") -> bytes:
        if answer := self.ask(question):
            return answer
        raise Failure("no passphrase was entered; with no terminal, use --passphrase-file", NO_KEY)

    def load_identity(self, path: str | Path, *, may_ask: bool = True) -> Identity:
        with about(path):
            data = keyfiles.read_key_file(path)
            with suppress(Locked):
                return load_identity(data)
            for passphrase in self.passphrases:
                with suppress(Locked):
                    identity = load_identity(data, passphrase)
                    self._of_keys.add(passphrase)
                    return identity
            return load_identity(data, self.prompt(f"Passphrase for the key {path}") if may_ask else None)
