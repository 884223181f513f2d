"""A new key for a vault, and every entry encrypted anew. It can be stopped at any point, and run again.

The steps are: list what the vault holds, pin the new key, write its key file, and convert the entries.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from formats.safe import Identity, Keyring
from formats.storage.capabilities import capabilities_of
from formats.storage.leftovers import sweep
from sixfs.actions.vault.batches import Bar
from sixfs.actions.vault.conversion import Conversion, Outcome
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault import access, keyfile, members, remembering, spares
from sixfs.keys.vault.changes import Change
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.heads import UNFINISHED, KeyFolder, keys_of, read_spare
from sixfs.keys.vault.keyfile import KeyFile, Member
from sixfs.keys.vault.membership import NewPassphrase
from sixfs.keys.vault.passphrases import MemberKeyring
from sixfs.keys.vault.pins import Pins, Standing
from sixfs.keys.vault.tree import Tree


@dataclass(frozen=True, kw_only=True)
class Request:
    leaving: Sequence[str] = ()
    force: bool = False
    hides_names: bool | None = None
    """None leaves the names as they are."""
    new_passphrase: NewPassphrase | None = None
    whose: str | None = None
    """The member who gets the new passphrase, if that is not plain."""
    recovery_file: str | None = None
    show_recovery_key: Callable[[bytes], None]
    announce: Callable[[KeyFile, list[Member]], None]
    """It hears of the new key file, and of the members who have gone, before any file is converted."""
    bar: Bar


def rotate(root: str, credentials: Credentials, request: Request) -> Outcome:
    with access.changing(root, credentials, rotates=True) as change, about(root):
        head, outcome = change.vault.head, Outcome()
        _check_heads(change, request)
        if _is_resumed(change, request):
            credentials.warn(
                f"{root}: converting what the last rotation has left; the key does not change again"
            )
            change.sweep(head)
            request.announce(head, [])
        else:
            head = _start(change, credentials, request, outcome)
        Conversion(Tree(root, keys_of([head], [head])), request.bar, outcome).convert()
        if not outcome.unread:
            _finish(change, head)
        return outcome


def _check_heads(change: Change, request: Request) -> None:
    vault = change.vault
    if not (vault.is_pinned or (vault.standing is Standing.RETIRED and request.force)):
        vault.check_writable()
    strangers = [head.name for head in vault.folder.heads if not head.ids & vault.head.ids]
    for name in strangers:
        raise Failure(f"{vault.root}: {KEY_FOLDER}/{name} is forged, or another vault's; delete it", NO_KEY)
    for name in vault.folder.unreadable:
        remedy = "a member who can has to rotate; if nobody can, delete it"
        raise Failure(f"{vault.root}: you cannot open {KEY_FOLDER}/{name}; {remedy}", NO_KEY)
    if not vault.folder.versions:
        vault.check_writable()


def _is_resumed(change: Change, request: Request) -> bool:
    """Only this machine's own record counts, or a file that was put back would stand in for a new key."""
    vault, head = change.vault, change.vault.head
    is_another = (
        len(vault.folder.heads) > 1
        or not vault.is_pinned
        or request.hides_names not in (None, head.hides_names)
        or (request.recovery_file and not members.holds_key_of(request.recovery_file, head.members))
        or request.new_passphrase
    )
    if is_another or not request.leaving:
        return not is_another and head.version in Pins.read().unfinished
    return all(not members.named(word, head.members) and _was_removed(word, head) for word in request.leaving)


def _was_removed(word: str, head: KeyFile) -> bool:
    return word in head.removed or any(id[:12] in head.removed for id in members.ids_in(word))


def _start(change: Change, credentials: Credentials, request: Request, outcome: Outcome) -> KeyFile:
    vault, key = change.vault, Identity.generate()
    folder = vault.folder if vault.is_pinned else _latest(change, credentials)
    parents, id = [*vault.folder.heads, *folder.heads], keyfile.key_id(key.public)
    head = vault.head if folder is vault.folder else folder.heads[0]
    staying, secrets = _who_stays(vault.root, folder, head, credentials, request)
    needs_recovery = not any(member.is_recovery for member in staying)
    recovery = members.Recovery(vault.root, request.recovery_file, request.show_recovery_key, vault.head)
    hides_names = bool(vault.keys.hiding) if request.hides_names is None else request.hides_names
    contents = Conversion(Tree(vault.root, vault.keys), request.bar, outcome).contents(
        hides_names=hides_names
    )
    if outcome.unread and not request.force:
        remedy = "mend that, or go on with --force, which leaves them foreign"
        raise Failure(
            f"{vault.root}: not rotated, as some files cannot be read; {remedy}", details=outcome.unread
        )

    envelope, generation = members.empty_envelope(), max(one.generation for one in parents) + 1
    everyone: tuple[Member, ...] = ()
    files = members.renewed_files(folder.keyring, [one for one in staying if one.name not in secrets], id)
    for member in [*staying, *([recovery.make()] if needs_recovery else [])]:
        if secret := secrets.get(member.name):
            member, file = members.with_passphrase(member, secret, id, generation, folder.keyring.own)  # noqa: PLW2901
            files.append(file)
        everyone = members.joined(everyone, member, envelope)
    before = {member.who: member for one in parents for member in one.members}
    gone = [member for who, member in before.items() if who not in {one.who for one in everyone}]
    older = (*vault.keys.all, *(key for one in folder.heads for key in (one.key, *one.older_keys)))
    new = KeyFile(
        key=key,
        envelope=envelope,
        members=everyone,
        older_keys=tuple({key.public.raw: key for key in older}.values()),
        contents=contents,
        hides_names=hides_names,
        removed=frozenset(word for member in gone for word in (member.name, *member.key_ids)),
    ).after(parents)
    with Pins.changing() as pins:
        pins.expect(new.id, new.older_ids)
        pins.unfinished += [new.id, new.version]
    if folder is not vault.folder:
        spares.restore_passphrases(change.key_fd, head)
    keyfile.put(change.key_fd, new.id[:8] + UNFINISHED, b"")
    change.commit(new, files)
    with Pins.changing() as pins:
        pins.pin(vault.root, new.id, new.older_ids)
    known = folder.keyring.credentials_for(head) if request.new_passphrase else {}
    for name, needed in known.items():
        if name in secrets:
            remembering.renew(vault.root, secrets[name], members.passphrase_in(needed))
    request.announce(new, gone)
    return new


def _finish(change: Change, head: KeyFile) -> None:
    for name in os.listdir(change.key_fd):
        sweep(change.key_fd, name, capabilities_of(change.key_fd))
        if name.endswith(UNFINISHED):
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=change.key_fd)
    with Pins.changing() as pins:
        ended = {*head.ids, head.version, *head.ancestors}
        pins.unfinished = [one for one in pins.unfinished if one not in ended]
        pins.rotated = [*(one for one in pins.rotated if one not in ended), head.id]


def _latest(change: Change, credentials: Credentials) -> KeyFolder:
    """A backup goes on with the members of the last key file that this machine has seen."""
    vault = change.vault
    id = Pins.read().successor_of(vault.head.id)
    if id and spares.folder_for(id).exists():
        if latest := read_spare(vault.root, id, vault.folder.keyring.own):
            return latest
        remedy = "give the credentials that opened the vault last, beside those of the backup"
        raise Failure(
            f"{vault.root}: this machine's copy of the latest key file does not open; {remedy}", NO_KEY
        )
    names = ", ".join(member.name for member in vault.head.members)
    credentials.warn(f"{vault.root}: this machine cannot tell who has left since; of {names}, remove those")
    return vault.folder


def _who_stays(
    root: str, folder: KeyFolder, head: KeyFile, credentials: Credentials, request: Request
) -> tuple[list[Member], dict[str, bytes]]:
    """Those whom every head has, less those who leave. The recovery key goes too, as they may know it.

    The passphrases are those of the members who get a new key pair.
    """
    heads, leaving, secrets = folder.heads, set(), {}
    for word in request.leaving:
        found = members.named(word, [member for one in heads for member in one.members])
        if not (found or _was_removed(word, head)):
            raise Failure(f"{root}: no member is {word}; see 'sixfs vault members'")
        leaving |= {member.who for member in found}
    if request.new_passphrase:
        name = members.whose_passphrase(root, head, folder.keyring, request.whose).name
        secrets[name] = credentials.confirmed(request.new_passphrase())
    known = {one.version: folder.keyring.credentials_for(one) for one in heads}
    staying: list[Member] = []
    unknown: list[Member] = []
    is_caller_in = False
    for member in head.members:
        copies = [(twin, one) for one in heads for twin in one.members if twin.who == member.who]
        if len(copies) < len(heads) or member.who in leaving:
            continue
        latest, its_head = max(copies, key=lambda pair: pair[0].since)
        needed = known[its_head.version].get(latest.name)
        is_caller_in = is_caller_in or needed is not None
        if member.is_recovery and (request.leaving or request.recovery_file):
            continue
        # A pair that the heads do not agree on may be the work of someone who is leaving.
        pairs = {twin.pair and twin.pair.raw for twin, _ in copies}
        if member.kdf and member.name not in secrets and (None in pairs or len(pairs) > 1):
            if not (
                secret := members.passphrase_in(needed or ())
                or _asked(latest, its_head, folder, credentials, request)
            ):
                unknown.append(member)
                continue
            secrets[member.name] = secret
        staying.append(replace(latest, name=member.name))
    if unknown and not request.force:
        names = ", ".join(one.name + " (and its key, to check it)" * bool(one.keys) for one in unknown)
        remedy = "give that too, or drop the member with --force"
        raise Failure(f"{root}: a new key file needs the passphrase of {names} this once; {remedy}", NO_KEY)
    if not (is_caller_in or request.force):
        raise Failure(f"{root}: you would no longer be a member; to do that all the same, use --force")
    return staying, secrets


def _asked(
    member: Member, head: KeyFile, folder: KeyFolder, credentials: Credentials, request: Request
) -> bytes | None:
    ours = {identity.public.raw for identity in credentials.all_identities}
    if request.force or not all(key.raw in ours for key in member.keys):
        return None
    answer = credentials.prompt(f"Passphrase of the member {member.name}")
    keyring = MemberKeyring(
        Keyring(filter(None, [answer]), credentials.all_identities), folder.keyring.dir_fd
    )
    return members.passphrase_in(keyring.credentials_for(head).get(member.name, ()))
