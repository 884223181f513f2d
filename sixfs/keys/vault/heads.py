"""Opening a vault: which of its key files count, and whether this machine trusts them.

A head is a key file that no other replaces. There is one, unless two members changed the vault at once.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from formats import FormatError, Locked
from formats.paths import READABLE
from formats.safe import Keyring
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.vault import keyfile
from sixfs.keys.vault.files import Keys
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.keyfile import KeyFile, Label
from sixfs.keys.vault.pins import Pins, Standing

MAX_KEY_FILES = 64


class Untrusted(Failure):
    """The vault's key is not the one that this machine has pinned."""


@dataclass(frozen=True)
class KeyFolder:
    heads: list[KeyFile]
    """The newest first."""
    unreadable: list[str]
    """The names of the files that may be heads too, but that the user cannot open."""
    versions: dict[str, str]
    """Those of all the files that were listed, by their names."""


@dataclass(frozen=True)
class Vault:
    root: str
    folder: KeyFolder
    head: KeyFile
    """The head that is pinned, or else the newest."""
    is_pinned: bool
    keys: Keys

    @property
    def why_read_only(self) -> str | None:
        if not self.is_pinned:
            remedy = "check 'sixfs vault members', then run 'sixfs vault trust'"
            return f"this machine has not pinned the vault's key; {remedy}"
        if self.folder.unreadable:
            remedy = "let the sync finish, or ask a member who can to run 'sixfs vault rotate'"
            return f"you cannot open its key file {KEY_FOLDER}/{self.folder.unreadable[0]}; {remedy}"
        if len(self.folder.heads) > 1:
            return "two members changed the vault at once; 'sixfs vault rotate' merges their changes"
        return None

    def check_writable(self) -> None:
        if reason := self.why_read_only:
            raise Failure(f"{self.root}: read-only, as {reason}")


def open_vault(root: str, root_fd: int, keyring: Keyring) -> Vault:
    folder, pins = read_key_folder(root, root_fd, keyring), Pins.read()
    standings = [pins.standing(root, head.id, head.older_ids) for head in folder.heads]
    pinned = [head for head, one in zip(folder.heads, standings, strict=True) if one is Standing.PINNED]
    if not pinned:
        _refuse_another_key(root, standings)
        pinned = [head for head in folder.heads if _opens_by_passphrase(head, keyring)]
    head = max(pinned, key=lambda one: len(one.older_keys), default=folder.heads[0])
    if pinned and pins.paths.get(root) != head.id:
        pins.pin(root, head.id, head.older_ids)
        with suppress(Failure), Pins.changing() as stored:  # without a home, it is trusted for this run
            stored.pin(root, head.id, head.older_ids)
    return Vault(root, folder, head, bool(pinned), _keys(head, folder.heads, pins))


def read_key_folder(root: str, root_fd: int, keyring: Keyring) -> KeyFolder:
    """With a passphrase each file costs a KDF, so one that is known to be replaced is not opened."""
    opened: dict[str, KeyFile] = {}
    replaced: set[str] = set()
    errors: dict[str, OSError | FormatError] = {}
    with about(os.path.join(root, KEY_FOLDER)), key_folder(root_fd) as fd:
        names = key_file_names(fd)
        if len(names) > MAX_KEY_FILES:
            raise Failure(f"{root}: the key files are over the limit of {MAX_KEY_FILES}")
        versions = {name: Label.of(name).version for name in names}
        for name in sorted(names, key=Label.of, reverse=True):
            if versions[name] not in replaced | opened.keys():
                try:
                    found = keyfile.read(fd, name, keyring)
                except (OSError, FormatError) as error:
                    errors[name] = error
                    continue
                versions[name] = found.version
                opened.setdefault(found.version, found)
                replaced |= found.ancestors
    if key_file_names_now(root_fd) != names and any(
        isinstance(one, FileNotFoundError) for one in errors.values()
    ):
        return read_key_folder(root, root_fd, keyring)  # a change has just ended
    heads = [one for one in opened.values() if one.version not in replaced]
    if not heads:
        raise _why_closed(root, errors)
    unreadable = [name for name in errors if versions[name] not in replaced | opened.keys()]
    return KeyFolder(heads, unreadable, versions)


@contextmanager
def key_folder(root_fd: int) -> Iterator[int]:
    fd = os.open(KEY_FOLDER, READABLE | os.O_NOFOLLOW, dir_fd=root_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def key_file_names(fd: int) -> list[str]:
    """Sync tools give a hidden name, or another suffix, to what has not fully arrived."""
    return sorted(name for name in os.listdir(fd) if name.endswith(".safe") and not name.startswith("."))


def key_file_names_now(root_fd: int) -> list[str]:
    with suppress(OSError), key_folder(root_fd) as fd:
        return key_file_names(fd)
    return []


def key_has_changed(root: str) -> Untrusted:
    """The new id is not shown, as it has to come from a person and not from the folder."""
    remedy = "get the new id from the member who rotated it, and run 'sixfs vault trust --key-id ID'"
    return Untrusted(f"{root}: the vault's key has changed, or its key file is forged; {remedy}", NO_KEY)


def _refuse_another_key(root: str, standings: list[Standing]) -> None:
    if Standing.CHANGED in standings:
        raise key_has_changed(root)
    if Standing.RETIRED in standings:
        raise Untrusted(
            f"{root}: this key file has a retired key; bring back the latest {KEY_FOLDER}", NO_KEY
        )


def _opens_by_passphrase(head: KeyFile, keyring: Keyring) -> bool:
    """Anyone can lock a file to a public key, and copy a true LOCK into it. But that wraps another CEK."""
    header = head.envelope.header
    blocks = dict(zip(header.locks, header.lock_blocks, strict=True))
    return any(
        keyring.unlock(replace(header, lock_blocks=(blocks[lock],))).cek == head.envelope.cek
        for lock, _ in keyring.ways_in(header)
        if lock.needs_passphrase
    )


def _keys(head: KeyFile, heads: list[KeyFile], pins: Pins) -> Keys:
    """Another head's files count if it is pinned, or if whoever wrote it had the present key anyway."""
    related = [one for one in heads if one.ids & head.ids]
    vouched = [
        one for one in related if head.id in one.ids or (one.id in pins.keys and one.id not in pins.retired)
    ]
    return Keys(
        tuple(one.key for one in vouched),
        tuple(key for one in related for key in (one.key, *one.older_keys)),
        frozenset().union(*(one.contents for one in vouched)),
    )


def _why_closed(root: str, errors: dict[str, OSError | FormatError]) -> Failure:
    for name, error in sorted(errors.items(), key=lambda pair: not isinstance(pair[1], Locked)):
        try:
            with about(root if isinstance(error, Locked) else os.path.join(root, KEY_FOLDER, name)):
                raise error
        except Failure as failure:
            return failure
    return Failure(f"{root}: not synced yet: its {KEY_FOLDER} holds no key file", NO_KEY)
