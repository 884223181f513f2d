"""Changing the LOCKs of files outside a vault: adding, removing, and a new content key."""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

from formats import FileSource, FormatError, Locked, safe
from formats.paths import reachable
from formats.safe import Config, Keyring, Passphrase, PublicKey, Recipient
from formats.safe.derive import SHA_256
from formats.safe.editing.editor import Editor
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import Factor, new_envelope, with_locks
from formats.safe.locks.steps import HpkeStep, PassStep
from formats.safe.payload.layout import read_layout
from sixfs.errors import BAD_USAGE, NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.packing import losing_access
from sixfs.keys.readers import hides_a_key, needed_together, reader_for, readers_of, shut_out, steps_of
from sixfs.keys.recipients import LockRequest, Plans, locks_for
from sixfs.keys.sealing import renewal
from sixfs.keys.side_names import SUFFIX, owners_of
from sixfs.keys.vault.finding import vault_of

KEEPS_OLD_KEY = "this side file keeps the old key, so delete it"


class _Neighbour(NamedTuple):
    path: str
    header: Header


@dataclass
class Relocker:
    """Serves one command. Over many files, it asks each question once and reads each folder once."""

    credentials: Credentials
    keyring: Keyring
    being_written: Callable[[str], str | None]
    """Takes a real path, and gives the mount point where that file is open for writing."""
    force: bool = False
    request: LockRequest = field(default_factory=LockRequest)
    new_passphrase: Callable[[], bytes] | None = None
    keep_key: bool = False
    """Whether `add` and `remove` leave the content key as it is."""
    readers: tuple[str, ...] = ()
    """The public key files of readers who stay."""
    _rekeyed: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._folder = cache(_Neighbours)
        self._plans = cache(self._plan)
        self._vault_of = cache(vault_of)

    def add(self, file: str) -> list[str]:
        """Return what there is to say. Any number of files, anywhere, may have the old content key."""
        self._check(file, "use 'sixfs vault add'")
        with about(file), safe.edit(file, keyring=self.keyring) as editor:
            envelope, plans = editor.keys.envelope, self._plans(None, own=False)
            header, said = envelope.header, []
            wanted: list[list[Factor]] = []
            for name, lock in zip(
                [*["that passphrase"] * bool(plans.own), *plans.recipients], plans.locks, strict=True
            ):
                if _has(header, lock, self.keyring) or any(_is_same_key(lock, other) for other in wanted):
                    said.append(f"{file}: it has a LOCK for {name} already")
                else:
                    wanted.append(lock)
            if not wanted:
                return said
            if self.keep_key:
                editor.relock(with_locks(envelope, wanted))
            else:
                editor.reseal(with_locks(self._renewed(file, header), wanted))
        return said

    def remove(self, file: str, numbers: tuple[int, ...], recipients: tuple[str, ...]) -> list[str]:
        """Return what there is to say."""
        self._check(file, "use 'sixfs vault remove'")
        with about(file), safe.edit(file, keyring=self.keyring) as editor:
            envelope = editor.keys.envelope
            header = envelope.header
            going = {*numbers, *(number for text in recipients for number in locks_for(file, header, text))}
            if max(going) > len(header.locks):
                raise Failure(f"{file}: there is no LOCK {max(going)}; see 'sixfs lock list'")
            blocks = tuple(block for number, block in enumerate(header.lock_blocks, 1) if number not in going)
            left = replace(header, lock_blocks=blocks)
            if not any(isinstance(lock, Lock) for lock in left.locks):
                raise Failure(f"{file}: the last LOCK cannot be removed, as nothing would open the file")
            if not self.force:
                try:
                    self.keyring.unlock(left)
                except Locked:
                    raise _locks_out(file) from None
            if self.keep_key:
                editor.relock(replace(envelope, header=left))
                said = ["whoever kept a copy of the file can still open later versions, as it keeps its key"]
            else:
                renew = partial(self._renewed, file, left)
                said = self._replace_key(
                    file, editor, renew(), lambda side: self._rekey_side(side.path, file, renew())
                )
        keys = self.credentials.known_keys(recipients)
        gone = keys.describe(header, shut_out(readers_of(header), readers_of(left)))
        return [*said, f"{file} is no longer locked to {gone}"] if gone else said

    def rekey(self, file: str, *, own: bool) -> list[str]:
        """Return what there is to say."""
        if os.path.realpath(file) in self._rekeyed:
            return []
        self._check(file, "use 'sixfs vault rotate', or 'sixfs vault remove'")
        with about(file), safe.edit(file, keyring=self.keyring) as editor:
            header = editor.keys.envelope.header
            plans = self._plans_for(file, header, own=own)
            config = (
                replace(header.config, lock_encoding="readable")
                if self.request.needs_readable
                else header.config
            )
            envelope = new_envelope(config, plans.locks, self.keyring)
            if not (self.force or plans.own or self._can_open(envelope.header)):
                raise _locks_out(file)
            said = self._replace_key(
                file, editor, envelope, lambda side: self._rekey_no_wider(side, file, plans, config)
            )
        line = f"{file} is now locked to {plans.in_words(self.credentials)}, and to nobody else"
        if gone := losing_access(header, plans, self.credentials):
            line += f"; no longer to {gone}"
        return [*said, line]

    def _renewed(self, file: str, header: Header) -> Envelope:
        """LOCKs for the readers of `header`, around a new content key."""
        keys = self.credentials.known_keys((*self.request.recipients, *self.readers))
        if any(isinstance(step, PassStep) for step in steps_of(header)):
            self.keyring.passphrases()  # which asks for one, although a key has opened the file
        header.config.check_writable()
        if renew := renewal(header, keys, self.keyring):
            return renew()
        lacking = keys.describe(header, keys.lacking(header, self.keyring))
        raise Failure(
            f"{file}: a new content key needs a new LOCK for {lacking}; give public keys with --reader and "
            "passphrases with -p, or name all readers in 'sixfs lock rekey', or use --keep-key",
            NO_KEY,
        )

    def _replace_key(
        self, file: str, editor: Editor, envelope: Envelope, rekey_other: Callable[[_Neighbour], str]
    ) -> list[str]:
        """Side files go first, so that a second run finds any that are left.

        `rekey_other` is for those that have the file's readers, but a content key of their own.
        """
        header = editor.keys.envelope.header
        sides = self._side_files(file, header)
        for side in sides:
            self._check_idle(side.path)
        said = [
            self._rekey_side(side.path, file, envelope)
            if _shares_key(side.header, header)
            else rekey_other(side)
            for side in sides
        ]
        if os.stat(reachable(file)).st_nlink > 1:
            said.append(f"{file} has other hard links, which keep the old version under the old key")
        editor.reseal(envelope)
        self._rekeyed.add(os.path.realpath(file))
        return said

    def _new_passphrases(self) -> list[bytes]:
        return [self.new_passphrase()] if self.new_passphrase else []

    def _plan(self, passphrase: bytes | None, *, own: bool) -> Plans:
        passphrases = self._new_passphrases() or ([passphrase] if passphrase else [])
        return self.request.plans(self.credentials, passphrases, own=own)

    def _plans_for(self, file: str, header: Header, *, own: bool) -> Plans:
        """What the user needed together for the old LOCK is needed together for the new one."""
        new, given = self._new_passphrases(), next(iter(self.credentials.file_passphrases([header])), None)
        if given and not new:
            self.credentials.check_against(given, file, header, self.keyring)
        plans = self._plans(given if own or self.request.takes_passphrase else None, own=own)
        needed = needed_together(self.keyring, header) if own else []
        if len(needed) <= len(plans.own):
            return plans
        chosen = [one for one in plans.own if isinstance(one, bytes)] if new else []
        old = [one for one in needed if isinstance(one, bytes)]
        replaced = [one for one in self.credentials.passphrases if one in old][: len(chosen)]
        return replace(plans, own=[*chosen, *(one for one in needed if one not in replaced)])

    def _rekey_no_wider(self, side: _Neighbour, file: str, plans: Plans, config: Config) -> str:
        """A side file under another key may be left from another file of that name, so it gains no reader."""
        readers, hash = readers_of(side.header), side.header.config.hash
        kept = {name: lock for name, lock in plans.recipients.items() if reader_for(lock, hash) in readers}
        left = "it is left as it is, under a content key of its own"
        if locks := replace(plans, recipients=kept).locks:
            return self._rekey_side(side.path, file, new_envelope(config, locks, self.keyring), left)
        return f"{side.path}: none of the new readers can open it; {left}"

    def _rekey_side(self, side: str, file: str, envelope: Envelope, otherwise: str = KEEPS_OLD_KEY) -> str:
        try:
            with about(side), safe.edit(side, keyring=self.keyring) as editor:
                editor.reseal(envelope)
        except Failure as failure:
            return f"{failure}; {otherwise}"
        self._rekeyed.add(side)
        return f"{side} is rekeyed too, as a side file of {file}"

    def _side_files(self, file: str, header: Header) -> list[_Neighbour]:
        """The swap, backup and conflict files that have a LOCK of this file, or the same readers."""
        real = os.path.realpath(file)
        return [
            other
            for other in self._folder(os.path.dirname(real)).beside(real)
            if other.path not in self._rekeyed
            and (_shares_key(other.header, header) or readers_of(other.header) == readers_of(header))
        ]

    def _can_open(self, header: Header) -> bool:
        passphrases = [*self.credentials.passphrases, *self._new_passphrases()]
        return any(Keyring(passphrases, self.keyring.identities, self.keyring.senders).ways_in(header))

    def _check(self, file: str, remedy: str) -> None:
        is_symlink = os.path.islink(reachable(file))
        if root := vault_of(file) if is_symlink else self._vault_of(os.path.dirname(file) or "."):
            raise Failure(f"{file}: in the vault {root}, a file has no LOCKs of its own; {remedy}", BAD_USAGE)
        self._check_idle(file)

    def _check_idle(self, file: str) -> None:
        if mountpoint := self.being_written(os.path.realpath(file)):
            raise Failure(
                f"{file}: it is open for writing in the mount {mountpoint}; close it, and try again"
            )


class _Neighbours:
    """The SAFE files of one folder, as they were when the command first looked."""

    def __init__(self, path: str) -> None:
        self._by_document: dict[str, list[_Neighbour]] = defaultdict(list)
        with suppress(OSError):
            for name in sorted(name for name in os.listdir(reachable(path)) if name.endswith(SUFFIX)):
                self._read(os.path.join(path, name))

    def beside(self, path: str) -> list[_Neighbour]:
        """The side files of a file, and theirs."""
        direct = self._by_document[os.path.basename(path).removesuffix(SUFFIX)]
        return list({one.path: one for side in direct for one in (side, *self.beside(side.path))}.values())

    def _read(self, path: str) -> None:
        if not os.path.islink(reachable(path)):
            with suppress(OSError, FormatError), FileSource(path) as file:
                neighbour = _Neighbour(path, read_layout(file).header)
                for document in owners_of(os.path.basename(path).removesuffix(SUFFIX)):
                    self._by_document[document].append(neighbour)


def _shares_key(header: Header, other: Header) -> bool:
    return not set(header.lock_blocks).isdisjoint(other.lock_blocks)


def _has(header: Header, lock: list[Factor], keyring: Keyring) -> bool:
    """Whether the file has a LOCK for just these keys from this sender, or for this passphrase."""
    match lock:
        case [Passphrase(secret=secret, kdf=kdf)]:
            lone = (found.steps for found, _ in Keyring([secret]).ways_in(header))
            return any(
                len(steps) == 1 and isinstance(steps[0], PassStep) and steps[0].kdf == kdf for steps in lone
            )
        case [Recipient(key=key, sender=None)] if hides_a_key(header):  # which only its owner can tell
            ways = (way for _, way in keyring.ways_in(header) if len(way) == 1)
            if any(isinstance(used, PublicKey) and used.raw == key.raw for [used] in ways):
                return True
    hash = header.config.hash
    wanted = {_identity(factor, hash) for factor in lock}
    return any(
        isinstance(found, Lock)
        and wanted == {(step.id, step.sid) if isinstance(step, HpkeStep) else () for step in found.steps}
        for found in header.locks
    )


def _is_same_key(lock: list[Factor], other: list[Factor]) -> bool:
    return {_identity(factor, SHA_256) for factor in lock} == {_identity(factor, SHA_256) for factor in other}


def _identity(factor: Factor, hash: str) -> tuple[object, ...]:
    if isinstance(factor, Recipient):
        return factor.key.id(hash), factor.sender.public.id(hash) if factor.sender else None
    return (factor,)


def _locks_out(file: str) -> Failure:
    return Failure(f"{file}: you could no longer open it; to do that all the same, use --force")
