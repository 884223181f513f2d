"""The credential options, which are the same on every command."""

import functools
import os
import subprocess
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from formats import Locked
from formats.safe import Identity, Keyring, Passphrase, PublicKey, load_identity
from sixfs.cli import prompt
from sixfs.errors import NO_KEY, Failure, about, say
from sixfs.keys import keyfiles


@dataclass
class Credentials:
    """Nothing is read, run or asked before it is needed, and nothing twice."""

    identity_files: tuple[str, ...] = ()
    sender_files: tuple[str, ...] = ()
    sources: list[Callable[[], bytes]] = field(default_factory=list)
    """Each gives a passphrase. They are in the order of the command line."""
    _typed: set[bytes] = field(default_factory=set, repr=False)
    _of_keys: set[bytes] = field(default_factory=set, repr=False)

    @cached_property
    def passphrases(self) -> list[bytes]:
        return [source() for source in self.sources]

    @cached_property
    def identities(self) -> dict[str, Identity]:
        """Those that were named, by path."""
        return {path: self.load_identity(path) for path in self.identity_files}

    @cached_property
    def stored_identities(self) -> dict[str, Identity]:
        found = {}
        for path in keyfiles.stored_keys():
            try:
                found[str(path)] = self.load_identity(path, may_ask=False)
            except Failure as failure:
                say(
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
        """Those that were given, but for any that turned out to belong to a key."""
        _ = self.identities
        return [passphrase for passphrase in self.passphrases if passphrase not in self._of_keys]

    def new_passphrase(self) -> bytes | None:
        """The first passphrase, fit to lock something with."""
        passphrase = next(iter(self.file_passphrases()), None)
        return passphrase and self.confirmed(passphrase)

    def own_lock(
        self, passphrase: bytes | None, *, with_key: bool = True
    ) -> tuple[list[Passphrase | PublicKey], str]:
        """The steps of the LOCK for the user's own credentials, if there are any, and those in words."""
        keys = self.identities if self.identities or passphrase else self.stored_identities
        steps: list[Passphrase | PublicKey] = [Passphrase(passphrase)] if passphrase else []
        words = ["your passphrase"] if passphrase else []
        for path, identity in list(keys.items())[:with_key]:
            steps.append(identity.public)
            words.append(f"the key {path}")
        return steps, " together with ".join(words)

    def confirmed(self, passphrase: bytes) -> bytes:
        """One that was typed has to be typed again."""
        if passphrase in self._typed:
            if prompt.ask("The same passphrase again") != passphrase:
                raise Failure("the passphrases differ; nothing was locked", NO_KEY)
            self.trust(passphrase)
        return passphrase

    def trust(self, passphrase: bytes) -> None:
        """It has been shown to be typed right."""
        self._typed.discard(passphrase)

    def ask(self, question: str) -> bytes | None:
        if answer := prompt.ask(question):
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
            return load_identity(data, prompt.ask(f"Passphrase for the key {path}") if may_ask else None)


def _printed_by(command: str) -> bytes:
    result = subprocess.run(command, shell=True, stdout=subprocess.PIPE, check=False)
    if result.returncode:  # the command is not repeated, since it may hold a secret
        raise Failure(f"the passphrase command failed with code {result.returncode}", NO_KEY)
    with about("the passphrase command's output"):
        return keyfiles.first_line(result.stdout)


def _collect(context: click.Context, option: click.Parameter, value: Any) -> None:
    """click calls this in the order in which the options first appear."""
    credentials = context.meta.setdefault(__name__, Credentials())
    match option.name:
        case "identity":
            credentials.identity_files = value
        case "sender":
            credentials.sender_files = value
        case "passphrase_file":
            credentials.sources += [functools.partial(keyfiles.read_passphrase, path) for path in value]
        case "passphrase_command":
            credentials.sources += [functools.partial(_printed_by, command) for command in value]
        case _:
            credentials.sources += [credentials.insist] * value


_option = functools.partial(click.option, callback=_collect, expose_value=False)
_file_option = functools.partial(_option, multiple=True, type=click.Path())
_OPTIONS = (
    _file_option("-i", "--identity", metavar="KEYFILE", help="A private key."),
    _file_option("--passphrase-file", metavar="FILE", help="Use its first line; - is standard input."),
    _option("--passphrase-command", metavar="CMD", multiple=True, help="Use the first line that it prints."),
    _option("-p", "--ask-passphrase", count=True, help="Ask for a passphrase."),
    _file_option("--sender", metavar="PUBFILE", help="A public key that may have signed a LOCK."),
)


def credential_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and passes them on as the one argument `credentials`."""

    @functools.wraps(command)
    def with_credentials(**arguments: Any) -> Any:
        return command(credentials=click.get_current_context().meta[__name__], **arguments)

    for option in reversed(_OPTIONS):
        option(with_credentials)
    return with_credentials
