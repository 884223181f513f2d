"""The passphrases and private keys that the user gave, keeps in the key folder, or types when asked."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

from formats import Locked
from formats.safe import Identity, Keyring, PublicKey, load_identity
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.steps import PassStep
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.readers import KnownKeys, key_ids, steps_of

STRONG_LENGTH = 20
"""Section 8.5 asks for this many characters, or the same entropy."""
FEWEST_DISTINCT = 6
WEAK = f"the passphrase is weak, and can be guessed offline; use {STRONG_LENGTH} characters or more"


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
    require_sender: bool = False
    remember: bool = False
    """Whether a vault's passphrase is still to be put in the desktop's keyring."""
    dialog: Callable[[], Callable[[str], bool] | None] = lambda: None
    """If passphrases are asked for in a dialog, it returns a way to ask for a yes or a no."""
    _typed: set[bytes] = field(default_factory=set, repr=False)
    _judged: set[bytes] = field(default_factory=set, repr=False)
    _of_keys: dict[str, bytes] = field(default_factory=dict, repr=False)  # by the key's path
    _protected: dict[str, bool] = field(default_factory=dict)  # stored keys, and whether to ask for each

    @cached_property
    def passphrases(self) -> list[bytes]:
        return [source() for source in self.sources]

    @cached_property
    def identities(self) -> dict[str, Identity]:
        """The private keys that `--identity` named, by their paths."""
        return {path: self.load_identity(path) for path in self.identity_files}

    @cached_property
    def stored_identities(self) -> dict[str, Identity]:
        """The keys in the key folder. One that has a passphrase joins them once that is given."""
        found = {}
        for path in map(str, keyfiles.stored_keys()):
            try:
                found[path] = self.load_identity(path, may_ask=False)
            except Failure as failure:
                if failure.code == NO_KEY:
                    self._protected[path] = True
                else:
                    self.warn(f"{failure}; it is not used")
        return found

    @cached_property
    def all_identities(self) -> list[Identity]:
        """Every keyring shares this list, and so gains the keys that are unlocked later."""
        return [*self.identities.values(), *self.stored_identities.values()]

    def keyring(self, subject: str | None = None) -> Keyring:
        """With a `subject`, it asks for that file's passphrase if one is needed and none was given."""

        def ask() -> bytes | None:
            answer = self.ask(f"Passphrase for {os.path.basename(subject or '')}")
            self.passphrases.extend(filter(None, [answer]))
            return answer

        return _UserKeyring(self, ask if subject else None)

    def known_keys(self, recipients: Iterable[str] = ()) -> KnownKeys:
        """The public keys on the command line and in the key folder, under the names of their files."""
        named = [
            path for text in recipients for path in keyfiles.split_keys(text) if keyfiles.names_a_key(path)
        ]
        return KnownKeys(
            [
                *((path, key.public) for path, key in (self.identities | self.stored_identities).items()),
                *((path, keyfiles.public_key(path)) for path in (*named, *self.sender_files)),
                *keyfiles.stored_public_keys().items(),
            ],
            cache(keyfiles.earlier_recipients),
        )

    def file_passphrases(self, headers: Sequence[Header] = ()) -> list[bytes]:
        """Return the passphrases that were given, except those that are there to unlock a key.

        That is the user's own key, or one that these files are locked to if they take no passphrase.
        """
        keys = list(self.identities) or ([self._default_key_path()] if self.passphrases else [])
        if self.passphrases and not any(isinstance(s, PassStep) for one in headers for s in steps_of(one)):
            for path, identity in self.stored_identities.items():
                keys += [path] * any(_may_be_for(header, identity.public) for header in headers)
        of_keys = [self._of_keys.get(path) for path in keys]
        return [passphrase for passphrase in self.passphrases if passphrase not in of_keys]

    def new_passphrase(self) -> bytes | None:
        """Return the first passphrase, once it is confirmed, to lock something with."""
        passphrase = next(iter(self.passphrases), None)
        return passphrase and self.confirmed(passphrase)

    def own_lock(self, passphrase: bytes | None, *, with_key: bool = True) -> list[Credential]:
        """Return what a LOCK for the user's own credentials needs. That is nothing if the user has none."""
        needed: list[Credential] = [passphrase] if passphrase else []
        if with_key and self.identities:
            needed.append(next(iter(self.identities.values())).public)
        elif with_key and not passphrase and (path := self._default_key_path()):
            needed.append((self.stored_identities.get(path) or self._unlock_stored(path)).public)
        return needed

    def in_words(self, needed: Iterable[Credential]) -> str:
        keys = self.known_keys()
        words = (
            "your passphrase" if isinstance(one, bytes) else f"the key {keys.name(one)}" for one in needed
        )
        return " together with ".join(words)

    def confirmed(self, passphrase: bytes, *, warn: bool = True) -> bytes:
        """Return a new passphrase. If it was typed, the user first has to type it again."""
        if passphrase in self._typed and self.prompt("The same passphrase again") != passphrase:
            raise Failure("the passphrases differ; nothing was locked", NO_KEY)
        if warn and passphrase not in self._judged and is_weak(passphrase):
            self.warn(WEAK)
        self.proven(passphrase)
        return passphrase

    def proven(self, passphrase: bytes) -> None:
        """It opens something already, so it is not new, and need not be typed again."""
        self._typed.discard(passphrase)
        self._judged.add(passphrase)

    def check_against(self, passphrase: bytes, file: str, header: Header, keyring: Keyring) -> None:
        """Refuse a passphrase that the file shows to be wrong.

        A key may have opened the file, and a mistyped passphrase must not then be used to lock it.
        """
        match keyring.proves(passphrase, header):
            case True:
                self.proven(passphrase)
            case False:
                raise Failure(f"{file}: wrong passphrase; to change it, use --new-passphrase", NO_KEY)

    def unlock_keys_for(self, header: Header) -> None:
        """Ask, once for each, for the passphrases of the stored keys that this file may be locked to."""
        for path in self.protected_keys_for(header):
            if self._protected[path]:
                with suppress(Failure):  # the file may open without it, and says so if it does not
                    self._unlock_stored(path)

    def protected_keys_for(self, header: Header) -> list[str]:
        if not self._protected:
            return []
        halves = keyfiles.stored_public_keys()
        return [path for path in self._protected if _may_be_for(header, halves.get(f"{path}.pub"))]

    def check_remembered(self) -> None:
        if self.remember:
            self.remember = False
            self.warn("nothing was remembered, as no passphrase has opened a vault")

    def stop_asking(self) -> None:
        self._protected.clear()
        self.prompt = lambda question: None

    def ask(self, question: str) -> bytes | None:
        if answer := self.prompt(question):
            self._typed.add(answer)
        return answer

    def insist(self, question: str = "Passphrase") -> bytes:
        if answer := self.ask(question):
            return answer
        raise Failure("no passphrase was entered; type one, or give it with --passphrase-file", NO_KEY)

    def load_identity(self, path: str | Path, *, may_ask: bool = True) -> Identity:
        with about(path):
            data = keyfiles.read_key_file(path)
            with suppress(Locked):
                return load_identity(data)
            for passphrase in self.passphrases:
                with suppress(Locked):
                    identity = load_identity(data, passphrase)
                    self._of_keys[str(path)] = passphrase
                    return identity
            answer = self.ask(f"Passphrase for the key {path}") if may_ask else None
            identity = load_identity(data, answer)
            self._of_keys[str(path)] = answer or b""
            return identity

    def passphrase_behind(self, needed: list[Credential]) -> bytes | None:
        """The passphrase among these, or else the one that unlocked one of the keys."""
        keys = self.identities | self.stored_identities
        of_keys = (
            secret for path, secret in self._of_keys.items() if path in keys and keys[path].public in needed
        )
        return next((one for one in (*needed, *of_keys) if isinstance(one, bytes)), None)

    @property
    def has_asked(self) -> bool:
        return bool(self._typed)

    def _default_key_path(self) -> str:
        """The default key stays the default if it is protected or damaged. No other takes its place."""
        known = {*self.stored_identities, *self._protected}
        paths = keyfiles.stored_keys()
        return next(
            (str(path) for path in paths if path.name == keyfiles.DEFAULT_KEY or str(path) in known), ""
        )

    def _unlock_stored(self, path: str) -> Identity:
        may_ask = self._protected.get(path, False)
        if may_ask:
            self._protected[path] = False
        identity = self.load_identity(path, may_ask=may_ask)
        self.all_identities.append(identity)
        self.stored_identities[path] = identity
        self._protected.pop(path, None)
        return identity


class _UserKeyring(Keyring):
    """It asks for the passphrase of a stored key when a file needs that key."""

    def __init__(self, credentials: Credentials, ask: Callable[[], bytes | None] | None) -> None:
        senders = map(keyfiles.public_key, credentials.sender_files)
        super().__init__(
            credentials.passphrases, (), senders, ask=ask, require_sender=credentials.require_sender
        )
        self.identities = credentials.all_identities
        self._credentials = credentials

    def unlock(self, header: Header) -> Envelope:
        if self._credentials.protected_keys_for(header) and not any(self.ways_in(header)):
            self._credentials.unlock_keys_for(header)
        try:
            return super().unlock(header)
        except Locked as error:
            if unused := self._credentials.protected_keys_for(header):
                raise Locked(
                    f"{error}; the key {unused[0]} is protected, and its passphrase is missing or wrong"
                ) from None
            raise


def _may_be_for(header: Header, key: PublicKey | None) -> bool:
    ids = key_ids(header)
    return bool(ids if key is None else ids & {None, key.id(header.config.hash)})


def is_weak(passphrase: bytes) -> bool:
    text = passphrase.decode(errors="replace")
    return len(text) < STRONG_LENGTH or len(set(text)) < FEWEST_DISTINCT
