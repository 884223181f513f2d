"""A new key for a vault, and every file encrypted anew. It can be stopped at any point, and run again.

The steps are: list what the files hold, pin the new key, write its key file, and convert the files one by
one. Until a file is converted, the list is what makes it count under the older key.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace

from formats import Locked, safe
from formats.safe import Identity, Keyring
from formats.safe.editing.editor import Editor
from formats.source import Progress
from formats.storage.capabilities import capabilities_of
from formats.storage.leftovers import sweep
from formats.storage.syscalls import parent_of
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys import salts
from sixfs.keys.credentials import Credentials
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault import access, files, members
from sixfs.keys.vault.files import Keys, VaultKeyring
from sixfs.keys.vault.finding import KEY_FOLDER, hidden_names
from sixfs.keys.vault.keyfile import KeyFile, Member
from sixfs.keys.vault.pins import Pins
from sixfs.paths import files_below

LATER_NS = 2 * 10**9
"""A converted file's time moves by this much. Its size is the same, so rsync would not see it otherwise."""

Bar = Callable[[str, int], AbstractContextManager[Progress]]
"""Takes a label and a number of bytes."""


@dataclass(frozen=True, kw_only=True)
class Request:
    leaving: Sequence[str] = ()
    force: bool = False
    recovery_file: str | None = None
    show_recovery_key: Callable[[bytes], None]
    announce: Callable[[KeyFile, list[Member]], None]
    """It hears of the new key file, and of the members who have gone, before any file is converted."""
    bar: Bar


@dataclass
class Outcome:
    converted: int = 0
    foreign: dict[str, Failure] = field(default_factory=dict)
    failed: dict[str, Failure] = field(default_factory=dict)

    @contextmanager
    def noting(self, path: str) -> Iterator[None]:
        """One bad file must not keep the others under the old key."""
        try:
            with about(path):
                yield
        except Failure as failure:
            if not isinstance(failure.__cause__, FileNotFoundError):
                (self.foreign if isinstance(failure.__cause__, Locked) else self.failed)[path] = failure


def rotate(root: str, credentials: Credentials, request: Request) -> Outcome:
    with access.changing(root, credentials, rotates=True) as change:
        head, outcome = change.vault.head, Outcome()
        _check_heads(change)
        if _is_resumed(change, request):
            credentials.warn(
                f"{root}: converting what the last rotation has left; the key does not change again"
            )
            change.sweep(head)
            request.announce(head, [])
        else:
            head = _start(change, credentials, request, outcome)
        keyring = VaultKeyring(lambda: Keys((head.key,), head.older_keys, head.contents))
        for path in _each_file(change, request.bar, "encrypting anew", outcome):
            with outcome.noting(path):
                outcome.converted += _convert(path, keyring, head.key)
        with Pins.changing() as pins:
            pins.unfinished = [id for id in pins.unfinished if id not in head.ids]
        return outcome


def _check_heads(change: access.Change) -> None:
    vault = change.vault
    if not vault.is_pinned:
        vault.check_writable()
    strangers = [head.name for head in vault.folder.heads if not head.ids & vault.head.ids]
    for name in strangers:
        raise Failure(f"{vault.root}: {KEY_FOLDER}/{name} is forged, or another vault's; delete it", NO_KEY)
    for name in vault.folder.unreadable:
        remedy = "a member who can has to rotate; if nobody can, delete it"
        raise Failure(f"{vault.root}: you cannot open {KEY_FOLDER}/{name}; {remedy}", NO_KEY)


def _is_resumed(change: access.Change, request: Request) -> bool:
    """Only this machine's own record counts, or a file that was put back would stand in for a new key."""
    head = change.vault.head
    if len(change.vault.folder.heads) > 1 or (
        request.recovery_file and not members.holds_key_of(request.recovery_file, head.members)
    ):
        return False
    if not request.leaving:
        return head.id in Pins.read().unfinished
    return all(not members.named(word, head.members) and _was_removed(word, head) for word in request.leaving)


def _was_removed(word: str, head: KeyFile) -> bool:
    return word in head.removed or any(id[:12] in head.removed for id in members.ids_in(word))


def _start(change: access.Change, credentials: Credentials, request: Request, outcome: Outcome) -> KeyFile:
    vault, heads = change.vault, change.vault.folder.heads
    staying, passphrases = _who_stays(change, credentials, request)
    needs_recovery = not any(member.is_recovery for member in staying)
    recovery = members.Recovery(vault.root, request.recovery_file, request.show_recovery_key, vault.head)
    contents = frozenset(_contents(change, request.bar, outcome))
    unread = [str(one) for one in outcome.failed.values() if isinstance(one.__cause__, OSError)]
    if unread and not request.force:
        remedy = "mend that, or go on with --force, which leaves them foreign"
        raise Failure(f"{vault.root}: not rotated, as some files cannot be read; {remedy}", details=unread)

    envelope = members.empty_envelope()
    everyone: tuple[Member, ...] = ()
    for member in [*staying, *([recovery.make()] if needs_recovery else [])]:
        everyone = members.joined(everyone, member, envelope, passphrases.get(member.name))
    before = {member.who: member for head in heads for member in head.members}
    gone = [member for who, member in before.items() if who not in {one.who for one in everyone}]
    new = KeyFile(
        key=Identity.generate(),
        envelope=envelope,
        members=everyone,
        older_keys=tuple({key.public.raw: key for key in vault.keys.older}.values()),
        contents=contents,
        removed=frozenset(word for member in gone for word in (member.name, *member.key_ids)),
    ).after(heads)
    with Pins.changing() as pins:
        pins.expect(new.id, new.older_ids)
        pins.unfinished.append(new.id)
    change.commit(new)
    with Pins.changing() as pins:
        pins.pin(vault.root, new.id, new.older_ids)
    request.announce(new, gone)
    return new


def _who_stays(
    change: access.Change, credentials: Credentials, request: Request
) -> tuple[list[Member], dict[str, bytes | None]]:
    """Those whom every head has, less those who leave. The recovery key goes too, as they may know it."""
    root, head, heads = change.vault.root, change.vault.head, change.vault.folder.heads
    anyone = [member for one in heads for member in one.members]
    leaving = set()
    for word in request.leaving:
        if not (found := members.named(word, anyone)) and not _was_removed(word, head):
            raise Failure(f"{root}: no member is {word}; see 'sixfs vault members'")
        leaving |= {member.who for member in found}
    renews_recovery = bool(request.leaving or request.recovery_file)
    staying: list[Member] = []
    unknown: list[Member] = []
    passphrases, is_caller_in = {}, False
    for member in head.members:
        copies = [(twin, one) for one in heads for twin in one.members if twin.who == member.who]
        if len(copies) < len(heads) or member.who in leaving:
            continue
        latest, its_head = max(copies, key=lambda pair: pair[0].since)
        known = members.passphrases_of(its_head, change.keyring)
        is_caller_in = is_caller_in or latest.name in known
        if member.is_recovery and renews_recovery:
            continue
        if member.kdf:
            passphrases[member.name] = known.get(latest.name) or _asked(
                latest, its_head, credentials, request
            )
        (unknown if member.kdf and not passphrases[member.name] else staying).append(
            replace(member, since=latest.since)
        )
    if not request.force:
        if unknown:
            names = ", ".join(
                member.name + " (and its key, to check it)" * bool(member.keys) for member in unknown
            )
            remedy = "give that too, or drop the member with --force"
            raise Failure(f"{root}: a new key file needs the passphrase of {names}; {remedy}", NO_KEY)
        if not is_caller_in:
            raise Failure(f"{root}: you would no longer be a member; to do that all the same, use --force")
    return staying, passphrases


def _asked(member: Member, head: KeyFile, credentials: Credentials, request: Request) -> bytes | None:
    ours = {identity.public.raw for identity in credentials.all_identities}
    if request.force or not all(key.raw in ours for key in member.keys):
        return None
    answer = credentials.prompt(f"Passphrase of the member {member.name}")
    keyring = Keyring(filter(None, [answer]), credentials.all_identities)
    return members.passphrases_of(head, keyring).get(member.name)


def _contents(change: access.Change, bar: Bar, outcome: Outcome) -> Iterator[str]:
    keyring = VaultKeyring(lambda: change.vault.keys)
    for path in _each_file(change, bar, "reading", outcome):
        with outcome.noting(path), safe.open(path, keyring=keyring) as reader:
            yield files.stored_digest(reader)


def _each_file(change: access.Change, bar: Bar, label: str, outcome: Outcome) -> Iterator[str]:
    """Yield the vault's SAFE files that have not failed yet."""
    root = change.vault.root
    with about(root):
        hidden = {os.path.join(root, name) for name in hidden_names(change.root_fd)}

    def note(error: OSError) -> None:
        with outcome.noting(error.filename):
            raise error

    sizes = {}
    for entry in files_below(root, lambda entry: entry.path in hidden, note):
        with outcome.noting(entry.path):
            if entry.name.startswith(".sixfs-"):  # what a stopped run was writing
                with parent_of(entry.path) as (dir_fd, name):
                    sweep(dir_fd, name, capabilities_of(dir_fd))
            if entry.name.lower().endswith(SUFFIX) and entry.is_file:
                sizes[entry.path] = entry.status.st_size
    with bar(label, sum(sizes.values())) as progress:
        for path, size in sizes.items():
            if path not in outcome.failed and path not in outcome.foreign:
                yield path
            progress(size)


def _convert(path: str, keyring: Keyring, key: Identity) -> bool:
    with parent_of(path) as (dir_fd, name), Editor.existing(dir_fd, name, keyring) as editor:
        if files.is_under(editor.keys.envelope.header, key):
            return False
        status, is_symlink = editor.target.status(), salts.is_symlink(editor.keys.salt)
        editor.reseal(files.envelope_for(key, editor.keys.config), files.new_salt(is_symlink=is_symlink))
        editor.save(times=(status.st_atime_ns, status.st_mtime_ns + LATER_NS))
    return True
