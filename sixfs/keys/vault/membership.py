"""Making a vault, and what keeps its key: adding a member, changing a passphrase, and trusting it."""

import getpass
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from formats.safe import Identity, Keyring, PublicKey
from formats.safe.locks.steps import KDFS
from formats.storage.folders import DiskEntry
from formats.storage.syscalls import sync_folder
from sixfs import mount_table
from sixfs.errors import BAD_USAGE, NO_KEY, Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.recipients import ask_new
from sixfs.keys.vault import access, git, keyfile, members
from sixfs.keys.vault.finding import KEY_FOLDER, has_key_folder, vault_of
from sixfs.keys.vault.heads import key_folder, key_has_changed, read_key_folder
from sixfs.keys.vault.keyfile import KeyFile, Member
from sixfs.keys.vault.pins import Pins, Standing
from sixfs.paths import files_below, is_within

NewPassphrase = Callable[[], bytes]
"""It is called only once the vault has opened, so that the old passphrase is asked for first."""


def init(
    folder: str,
    credentials: Credentials,
    recipients: tuple[str, ...],
    recovery_file: str | None,
    show: Callable[[bytes], None],
) -> KeyFile:
    root = os.path.realpath(folder)
    _check_new(folder, root)
    recovery = members.Recovery(root, recovery_file, show, None)
    own = credentials.own_lock(next(map(credentials.confirmed, credentials.file_passphrases()), None))
    own = own or [ask_new(credentials)]
    passphrase = next((one for one in own if isinstance(one, bytes)), None)
    keys = tuple(one for one in own if isinstance(one, PublicKey))
    name = members.name_for(None, _own_name(credentials, keys), ())
    envelope = members.empty_envelope()
    with about(folder):
        first = Member(name=name, keys=keys, kdf=KDFS[0] if passphrase else None)
        everyone = members.joined((), first, envelope, passphrase)
        for text in recipients:
            member = members.of_recipient(text, everyone)
            if all(member.who != other.who for other in everyone):
                everyone = members.joined(everyone, member, envelope)
        with suppress(FileExistsError):
            os.mkdir(root)
        with access.root_opened(root) as root_fd:
            key = Identity.generate()
            with Pins.changing() as pins:
                if pins.paths.pop(root, None) and git.holds_anything_else(root):
                    credentials.warn(
                        f"{folder}: it was another vault, whose files open only with its {KEY_FOLDER}"
                    )
                pins.expect(keyfile.key_id(key.public), ())
            everyone = members.joined(everyone, recovery.make(), envelope)
            head = KeyFile(key=key, envelope=envelope, members=everyone)
            os.mkdir(KEY_FOLDER, dir_fd=root_fd)
            with key_folder(root_fd) as fd:
                keyfile.write(fd, head)
            git.write_attributes(root_fd)
            sync_folder(root_fd)
    with Pins.changing() as pins:
        pins.pin(root, head.id, ())
    return head


def add(
    root: str,
    credentials: Credentials,
    recipients: tuple[str, ...],
    new_passphrase: NewPassphrase | None,
    name: str | None,
) -> list[Member]:
    """Return those who were added. One who is a member already is left as it is."""
    with access.changing(root, credentials) as change:
        change.vault.check_writable()
        head = change.vault.head
        everyone, since = head.members, head.generation + 1
        for text in recipients:
            if known := [one for one in everyone if one.who == members.of_recipient(text, ()).who]:
                credentials.warn(f"{text} is a member already, as {known[0].name}")
            else:
                member = replace(members.of_recipient(text, everyone, name), since=since)
                everyone = members.joined(everyone, member, head.envelope)
        if new_passphrase:
            member = Member(
                name=members.name_for(name, "passphrase", everyone), kdf=_free_kdf(root, head), since=since
            )
            passphrase = credentials.confirmed(new_passphrase())
            if known_as := members.passphrases_of(head, Keyring([passphrase])):
                credentials.warn(f"that passphrase is a member already, as {next(iter(known_as))}")
            else:
                everyone = members.joined(everyone, member, head.envelope, passphrase)
        if added := [member for member in everyone if member not in head.members]:
            change.commit(replace(head, members=everyone, removed=frozenset()).after([head]))
        return added


def change_passphrase(root: str, credentials: Credentials, new: NewPassphrase, name: str | None) -> Member:
    """Change that of the member `name`, or else the one that was given, or else the only one."""
    with access.changing(root, credentials) as change:
        change.vault.check_writable()
        head = change.vault.head
        having = [member for member in head.members if member.kdf and name in (None, member.name)]
        given = members.passphrases_of(head, change.keyring)
        chosen = [member for member in having if member.name in given] or having
        if not chosen:
            who = f"no member named {name}" if name else "no member"
            raise Failure(f"{root}: {who} has a passphrase; 'sixfs vault add --new-passphrase' adds one")
        if len(chosen) > 1:
            raise Failure(
                f"{root}: choose one of {', '.join(one.name for one in chosen)} with --name", BAD_USAGE
            )
        others = [member for member in head.members if member is not chosen[0]]
        member = replace(chosen[0], since=head.generation + 1)
        everyone = members.joined(others, member, head.envelope, credentials.confirmed(new()))
        change.commit(replace(head, members=everyone).after([head]))
        return member


def trust(root: str, credentials: Credentials, key_id: str | None) -> KeyFile:
    """Pin the vault's key. One that takes the place of a pinned key has to be named."""
    with access.root_opened(root) as fd:
        heads = read_key_folder(root, fd, access.member_keyring(root, credentials)).heads
    if key_id is not None:
        wanted = re.sub(r"[\s:-]", "", key_id).lower()
        heads = [head for head in heads if head.id == wanted]
        if not heads:
            causes = "the id is mistyped, the key file has not been synced yet, or it is forged"
            raise Failure(f"{root}: that is not the id of the vault's key: {causes}", NO_KEY)
    with Pins.changing() as pins:
        standings = {pins.standing(root, head.id, head.older_ids): head for head in heads}
        is_doubtful = Standing.CHANGED in standings or len({head.id for head in heads}) > 1
        if key_id is None and is_doubtful and Standing.PINNED not in standings:
            raise key_has_changed(root)
        head = standings.get(Standing.PINNED, heads[0])
        if head.id in pins.retired:
            raise Failure(
                f"{root}: its key was retired, and stays so; bring back the latest {KEY_FOLDER}", NO_KEY
            )
        pins.pin(root, head.id, head.older_ids)
    return head


def forget(folder: str) -> None:
    """Let a path be an ordinary folder again. Keys that are trusted or retired stay so."""
    root = os.path.realpath(folder)
    if has_key_folder(root):
        raise Failure(f"{folder}: it is still a vault; for a new key, use --key-id")
    with Pins.changing() as pins:
        if not pins.paths.pop(root, None):
            raise Failure(f"{folder}: no vault is pinned at this path")


def _check_new(folder: str, root: str) -> None:
    if has_key_folder(root):
        is_empty = not os.listdir(os.path.join(root, KEY_FOLDER))
        remedy = f", with no key file; unless a sync is under way, remove its {KEY_FOLDER}"
        raise Failure(f"{folder}: already a vault{remedy * is_empty}")
    if around := vault_of(os.path.dirname(root)):
        raise Failure(f"{folder}: inside the vault {around}, and vaults do not nest")
    for source, mountpoint, is_read_only, *_ in mount_table.rows():
        if is_within(root, mountpoint):
            raise Failure(f"{folder}: inside a sixfs mount; make the vault on a disk")
        if is_within(source, root) and not is_read_only:
            raise Failure(f"{folder}: it is mounted at {mountpoint}; unmount it first")

    def refuse_a_vault(entry: DiskEntry) -> bool:
        if entry.name == KEY_FOLDER:
            raise Failure(
                f"{folder}: it holds the vault {os.path.dirname(entry.path)}, and vaults do not nest"
            )
        return False

    for _ in files_below(root, refuse_a_vault, lambda error: None):
        pass


def _own_name(credentials: Credentials, keys: tuple[PublicKey, ...]) -> str:
    if not keys:
        return "passphrase"
    name = os.path.basename(credentials.known_keys().name(keys[0]))
    with suppress(KeyError, OSError):
        return getpass.getuser() if name == keyfiles.DEFAULT_KEY else name
    return name


def _free_kdf(root: str, head: KeyFile) -> str:
    """A SAFE file can have one LOCK that is just a passphrase for each KDF."""
    taken = {member.kdf for member in head.members if not member.keys}
    if free := [kdf for kdf in KDFS if kdf not in taken]:
        return free[0]
    remedy = "give the new member a key, which 'sixfs keygen -p' protects with a passphrase"
    raise Failure(f"{root}: it has {len(KDFS)} passphrases, which is all that SAFE allows; {remedy}")
