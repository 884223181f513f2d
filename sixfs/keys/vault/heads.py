"""Opening a vault: which of its key files count, and whether this machine trusts them.

A head is a key file that no other replaces. There is one, unless two members changed the vault at once.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from formats import FormatError, Locked
from formats.paths import READABLE, Descriptor
from formats.safe import Keyring
from formats.safe.payload.layout import Layout
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.vault import keyfile, spares
from sixfs.keys.vault.files import Keys, is_under
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.history import ROLLED_BACK, History
from sixfs.keys.vault.keyfile import COPY, KeyFile, Label
from sixfs.keys.vault.passphrases import MemberKeyring
from sixfs.keys.vault.pins import Pins, Standing

MAX_KEY_FILES = 128
UNFINISHED = ".unfinished"
"""The suffix of the file that lies in the key folder while a rotation has entries left to convert."""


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
    keyring: MemberKeyring


@dataclass(frozen=True)
class Vault:
    root: str
    folder: KeyFolder
    head: KeyFile
    """The head that is pinned, or else the newest."""
    standing: Standing
    keys: Keys
    is_unfinished: bool = False
    was_rotated_here: bool = False

    @property
    def is_pinned(self) -> bool:
        return self.standing is Standing.PINNED

    @cached_property
    def history(self) -> History:
        return History(self.root)

    @property
    def why_read_only(self) -> str | None:
        if self.standing is Standing.RETIRED:
            remedy = (
                f"bring back the latest {KEY_FOLDER}, or run 'sixfs vault rotate --force' to go on from here"
            )
            return f"its key is retired, so it is a backup from before a rotation, or forged; {remedy}"
        if not self.is_pinned:
            remedy = "check 'sixfs vault members', then run 'sixfs vault trust'"
            return f"this machine has not pinned the vault's key; {remedy}"
        if not self.folder.versions:
            remedy = "let the sync finish, or restore it with 'sixfs vault trust'"
            return f"its key file is gone, and this machine's copy stands in; {remedy}"
        if self.folder.unreadable:
            remedy = "let the sync finish, or ask a member who can to run 'sixfs vault rotate'"
            return f"you cannot open its key file {KEY_FOLDER}/{self.folder.unreadable[0]}; {remedy}"
        if len(self.folder.heads) > 1:
            return "two members changed the vault at once; 'sixfs vault rotate' merges their changes"
        return None

    @property
    def notes(self) -> list[str]:
        """What `mount`, `status` and `members` say of it."""
        unfinished = (
            "a rotation is unfinished, so an old key still opens some files; 'sixfs vault rotate' ends it"
        )
        reason = self.why_read_only
        return [*[f"read-only, as {reason}"] * bool(reason), *[unfinished] * self.is_unfinished]

    def judge(self, stored_path: str, layout: Layout) -> str:
        """Say so if a file that opens is, or may be, an older version than the vault has had."""
        is_retired = not any(is_under(layout.header, key) for key in self.keys.current)
        if self.history.has(stored_path, layout.accumulator) or (is_retired and self.was_rotated_here):
            return ROLLED_BACK
        unsure = "it is under a retired key: the rotation has not reached this copy, or it has gone back"
        return unsure if is_retired and not self.is_unfinished else ""

    def check_writable(self) -> None:
        if reason := self.why_read_only:
            raise Failure(f"{self.root}: read-only, as {reason}")


def open_vault(root: str, root_fd: int, keyring: Keyring) -> Vault:
    pins = Pins.read()
    folder = read_key_folder(root, root_fd, keyring, pins)
    standings = [pins.standing(root, head.id, head.older_ids) for head in folder.heads]
    pinned = [head for head, one in zip(folder.heads, standings, strict=True) if one is Standing.PINNED]
    if not pinned and Standing.CHANGED in standings:
        raise key_has_changed(root)
    if not (pinned or Standing.RETIRED in standings):
        pinned = [head for head in folder.heads if _is_named_by_passphrase(head, folder.keyring)]
    head = max(pinned, key=lambda one: len(one.older_keys), default=folder.heads[0])
    if pinned and pins.paths.get(root) != head.id:
        pins.pin(root, head.id, head.older_ids)
        with suppress(Failure), Pins.changing() as stored:  # without a home, it is trusted for this run
            stored.pin(root, head.id, head.older_ids)
    standing = Standing.RETIRED if Standing.RETIRED in standings else Standing.UNKNOWN
    is_unfinished = head.id in pins.unfinished or os.access(
        f"{KEY_FOLDER}/{head.id[:8]}{UNFINISHED}", os.F_OK, dir_fd=root_fd
    )
    keys = _keys(head, folder.heads, pins)
    return Vault(
        root,
        folder,
        head,
        Standing.PINNED if pinned else standing,
        keys,
        is_unfinished,
        head.id in pins.rotated,
    )


def read_key_folder(root: str, root_fd: int, keyring: Keyring, pins: Pins) -> KeyFolder:
    """This machine's copy stands in for a key file that is damaged or gone, but not for a later one."""
    with about(os.path.join(root, KEY_FOLDER)):
        fd = key_folder(root_fd)
        try:
            return read_heads(root, fd, keyring)
        except Failure:
            listed = {name: Label.of(name).version for name in key_file_names(fd)}
            starts = {Label.of(name).id_start for name in listed}
            for id in [id for id in pins.keys if id[:8] in starts or id == pins.paths.get(root)]:
                spare = read_spare(root, id, keyring, set(listed.values()))
                if spare and set(listed.values()) <= (head := spare.heads[0]).ancestors | {head.version}:
                    return replace(spare, versions=listed)
            raise


def read_spare(
    root: str, key_id: str, keyring: Keyring, versions: set[str] | None = None
) -> KeyFolder | None:
    """With `versions`, only if it is one of those."""
    with suppress(OSError, Failure):
        fd = Descriptor(os.open(spares.folder_for(key_id), READABLE))
        if not versions or versions & {Label.of(name).version for name in key_file_names(fd)}:
            return read_heads(root, fd, keyring)
    return None


def read_heads(root: str, fd: int, own: Keyring) -> KeyFolder:
    """With a passphrase each file may cost a KDF, so one that is known to be replaced is not opened."""
    opened: dict[str, KeyFile] = {}
    replaced: set[str] = set()
    errors: dict[str, OSError | FormatError] = {}
    names, keyring = key_file_names(fd), MemberKeyring(own, fd)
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
    if errors and key_file_names(fd) != names:
        return read_heads(root, fd, own)  # a change has just ended
    heads = [one for one in opened.values() if one.version not in replaced]
    if not heads:
        raise _why_closed(root, errors)
    unreadable = [name for name in errors if versions[name] not in replaced | opened.keys()]
    return KeyFolder(heads, unreadable, versions, keyring)


def key_folder(root_fd: int) -> Descriptor:
    return Descriptor(os.open(KEY_FOLDER, READABLE | os.O_NOFOLLOW, dir_fd=root_fd))


def key_file_names(fd: int) -> list[str]:
    """Sync tools give a hidden name, or another suffix, to what has not fully arrived."""
    names = (name for name in os.listdir(fd) if not name.startswith("."))
    return sorted(name for name in names if name.removesuffix(COPY).endswith(".safe"))


def key_file_names_now(root_fd: int) -> list[str]:
    with suppress(OSError):
        return key_file_names(key_folder(root_fd))
    return []


def key_has_changed(root: str) -> Untrusted:
    """The new id is not shown, as it has to come from a person and not from the folder."""
    remedy = "get the new id from the member who rotated it, and run 'sixfs vault trust --key-id ID'"
    return Untrusted(f"{root}: the vault's key has changed, or its key file is forged; {remedy}", NO_KEY)


def _is_named_by_passphrase(head: KeyFile, keyring: MemberKeyring) -> bool:
    """A former member knows the public half of a passphrase's pair, so that it opens the file proves nothing.

    Format 1 has the passphrase's LOCK in the key file. A true one that was copied there wraps another CEK.
    """
    header, own = head.envelope.header, keyring.own
    keyring.try_all(header)
    blocks = dict(zip(header.locks, header.lock_blocks, strict=True))
    return any(file.vault == head.id for file in keyring.opened) or any(
        own.unlock(replace(header, lock_blocks=(blocks[lock],))).cek == head.envelope.cek
        for lock, _ in own.ways_in(header)
        if lock.needs_passphrase
    )


def _keys(head: KeyFile, heads: list[KeyFile], pins: Pins) -> Keys:
    """Another head's files count if it is pinned, or if whoever wrote it had the present key anyway."""
    related = [head, *(one for one in heads if one.ids & head.ids and one is not head)]
    vouched = [
        one for one in related if head.id in one.ids or (one.id in pins.keys and one.id not in pins.retired)
    ]
    return keys_of(vouched, related)


def keys_of(vouched: list[KeyFile], related: list[KeyFile]) -> Keys:
    current = {one.id: one for one in reversed(vouched)}
    ordered = [current[id] for id in dict.fromkeys(one.id for one in vouched)]
    older = {keyfile.key_id(key.public): key for one in related for key in (one.key, *one.older_keys)}
    return Keys(
        tuple(one.key for one in ordered),
        tuple(key for id, key in older.items() if id not in current),
        tuple(one.contents for one in vouched),
        frozenset(one.key for one in ordered if one.hides_names),
    )


def _why_closed(root: str, errors: dict[str, OSError | FormatError]) -> Failure:
    for name, error in sorted(errors.items(), key=lambda pair: not isinstance(pair[1], Locked)):
        try:
            with about(root if isinstance(error, Locked) else os.path.join(root, KEY_FOLDER, name)):
                raise error
        except Failure as failure:
            return failure
    return Failure(f"{root}: not synced yet: its {KEY_FOLDER} holds no key file", NO_KEY)
