"""Making a vault, and what keeps its key: adding a member, changing a passphrase, and trusting it."""

import getpass
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from formats.safe import Identity, Keyring, PublicKey
from formats.storage.folders import DiskEntry
from formats.storage.syscalls import sync_folder
from sixfs import mount_table
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.recipients import ask_new
from sixfs.keys.vault import access, git, keyfile, members, passphrases, remembering, spares
from sixfs.keys.vault.changes import tended
from sixfs.keys.vault.finding import KEY_FOLDER, has_key_folder, vault_of
from sixfs.keys.vault.heads import key_folder, key_has_changed, open_vault, read_key_folder
from sixfs.keys.vault.keyfile import KeyFile, Member
from sixfs.keys.vault.passphrases import MemberKeyring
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
    *,
    hides_names: bool = True,
) -> KeyFile:
    root = os.path.realpath(folder)
    _check_new(folder, root)
    recovery = members.Recovery(root, recovery_file, show, None)
    own = credentials.own_lock(next(map(credentials.confirmed, credentials.file_passphrases()), None))
    own = own or [ask_new(credentials)]
    passphrase, key, files = members.passphrase_in(own), Identity.generate(), []
    keys = tuple(one for one in own if isinstance(one, PublicKey))
    first = Member(name=members.name_for(None, _own_name(credentials, keys), ()), keys=keys)
    envelope = members.empty_envelope()
    with about(folder):
        if passphrase:
            first, file = members.with_passphrase(first, passphrase, keyfile.key_id(key.public), 0, Keyring())
            files.append(file)
        everyone = members.joined((), first, envelope)
        for text in recipients:
            member = members.of_recipient(text, everyone)
            if all(member.who != other.who for other in everyone):
                everyone = members.joined(everyone, member, envelope)
        with suppress(FileExistsError):
            os.mkdir(root)
        with access.root_opened(root) as root_fd:
            with Pins.changing() as pins:
                if pins.paths.pop(root, None) and git.holds_anything_else(root):
                    credentials.warn(
                        f"{folder}: it was another vault, whose files open only with its {KEY_FOLDER}"
                    )
                pins.expect(keyfile.key_id(key.public), ())
            everyone = members.joined(everyone, recovery.make(), envelope)
            head = KeyFile(key=key, envelope=envelope, members=everyone, hides_names=hides_names)
            os.mkdir(KEY_FOLDER, dir_fd=root_fd)
            key_fd = key_folder(root_fd)
            files = [file.write(key_fd) for file in files]
            keyfile.write(key_fd, head)
            spares.keep(key_fd, head, files, mend=True)
            git.write_attributes(root_fd)
            sync_folder(root_fd)
    with Pins.changing() as pins:
        pins.pin(root, head.id, ())
    if credentials.remember and (secret := credentials.passphrase_behind(own)):
        remembering.remember(root, secret)
        credentials.remember = False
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
        (everyone, files), since = change.converted(), head.generation + 1
        for text in recipients:
            if known := [one for one in everyone if one.who == members.of_recipient(text, ()).who]:
                credentials.warn(f"{text} is a member already, as {known[0].name}")
            else:
                member = replace(members.of_recipient(text, everyone, name), since=since)
                everyone = members.joined(everyone, member, head.envelope)
        if new_passphrase:
            if sum(bool(member.kdf) for member in everyone) >= passphrases.MOST:
                raise Failure(
                    f"{root}: its passphrases are at the limit of {passphrases.MOST}; give people keys"
                )
            member = Member(name=members.name_for(name, "passphrase", everyone))
            passphrase = credentials.confirmed(new_passphrase())
            if known_as := MemberKeyring(Keyring([passphrase]), change.key_fd).credentials_for(head):
                credentials.warn(f"that passphrase is a member already, as {next(iter(known_as))}")
            else:
                member, file = members.with_passphrase(member, passphrase, head.id, since, Keyring())
                everyone, files = members.joined(everyone, member, head.envelope), [*files, file]
        before = {member.who for member in head.members}
        if added := [member for member in everyone if member.who not in before]:
            change.commit(replace(head, members=everyone, removed=frozenset()).after([head]), files)
        return added


def change_passphrase(root: str, credentials: Credentials, new: NewPassphrase, name: str | None) -> Member:
    """The vault keeps its key, so this revokes nothing."""
    with access.changing(root, credentials) as change:
        change.vault.check_writable()
        head, keyring = change.vault.head, change.vault.folder.keyring
        old, passphrase = members.whose_passphrase(root, head, keyring, name), credentials.confirmed(new())
        member, file = members.with_passphrase(old, passphrase, head.id, head.generation + 1, keyring.own)
        everyone = members.joined([one for one in head.members if one is not old], member, head.envelope)
        former = members.passphrase_in(keyring.credentials_for(head).get(old.name, ()))
        change.commit(replace(head, members=everyone).after([head]), [file])
        remembering.renew(root, passphrase, former)
        return member


def trust(root: str, credentials: Credentials, key_id: str | None) -> KeyFile:
    """Pin the vault's key. One that takes the place of a pinned key has to be named."""
    with access.root_opened(root) as fd:
        folder = access.with_any_keyring(
            root, credentials, lambda own: read_key_folder(root, fd, own, Pins.read())
        )
    heads = folder.heads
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
            remedy = f"bring back the latest {KEY_FOLDER}, or run 'sixfs vault rotate --force'"
            raise Failure(f"{root}: its key was retired, and stays so; {remedy}", NO_KEY)
        pins.pin(root, head.id, head.older_ids)
    with about(root), access.root_opened(root) as fd:
        spares.keep(key_folder(fd), head, folder.keyring.opened, mend=True)
        if not folder.versions:
            git.write_attributes(fd)
        tended(open_vault(root, fd, folder.keyring.own), fd, may_write=True)
    access.keep_passphrase(root, head, folder.keyring, credentials)
    return head


def make_room_for_keys(folder: str) -> None:
    """If a pinned vault has lost its whole key folder, make an empty one, for `trust` to fill."""
    id = Pins.read().paths.get(root := os.path.realpath(folder))
    if id and spares.folder_for(id).exists() and not os.path.lexists(path := os.path.join(root, KEY_FOLDER)):
        with about(folder):
            os.mkdir(path)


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
