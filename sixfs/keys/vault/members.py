"""A vault's members: making their LOCKs, finding one by what the user typed, and the recovery key."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from formats import FormatError
from formats.safe import Config, Identity, Keyring, PublicKey, load_identity
from formats.safe.derive import KEY_SIZE, SHA_256
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keyring import Credential
from formats.safe.locks.recipients import with_locks
from formats.safe.locks.steps import KDFS
from formats.safe.memory import pinned
from formats.safe.text import to_base64
from formats.storage.pending import created
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.vault.finding import refuse_plaintext
from sixfs.keys.vault.keyfile import KeyFile, Member, with_locks_of
from sixfs.keys.vault.passphrases import MemberKeyring, PassphraseFile
from sixfs.paths import is_within

RECOVERY = "recovery"
LONGEST_NAME = 100
SHORTEST_ID = 8


def empty_envelope() -> Envelope:
    """A new content key for a key file, which is all text, in the draft's default CONFIG."""
    return Envelope(Header.without_locks(Config()), pinned(os.urandom(KEY_SIZE)))


def joined(members: Sequence[Member], member: Member, envelope: Envelope) -> tuple[Member, ...]:
    """Return `members` and `member`, which gets a LOCK around the content key of `envelope`."""
    locked = with_locks(with_locks_of(members, envelope), [member.pair or member.keys])
    everyone = (*members, replace(member, lock=locked.header.lock_blocks[-1]))
    return tuple(sorted(everyone, key=lambda one: one.is_recovery))


def with_passphrase(
    member: Member, passphrase: bytes, key_id: str, generation: int, keyring: Keyring
) -> tuple[Member, PassphraseFile]:
    """Give a member a new key pair, which this passphrase opens."""
    file = PassphraseFile.new(passphrase, member.keys, key_id, keyring)
    return replace(member, kdf=KDFS[0], pair=file.pair.public, since=generation), file


def renewed_files(keyring: MemberKeyring, members: Iterable[Member], key_id: str) -> list[PassphraseFile]:
    """The user's passphrase files that do not vouch for this vault key yet, as they would be if they did."""
    vouching = {file.pair.public.raw for file in keyring.opened if file.vault == key_id}
    files = (keyring.file_of(member.pair) for member in members)
    return [file._replace(vault=key_id) for file in files if file and file.pair.public.raw not in vouching]


def passphrase_in(needed: Iterable[Credential]) -> bytes | None:
    return next((one for one in needed if isinstance(one, bytes)), None)


def whose_passphrase(root: str, head: KeyFile, keyring: MemberKeyring, name: str | None) -> Member:
    """The member `name`, or else the one whose passphrase was given, or else the only one who has any."""
    having = [member for member in head.members if member.kdf and name in (None, member.name)]
    given = keyring.credentials_for(head)
    chosen = [member for member in having if member.name in given] or having
    if not chosen:
        who = f"no member named {name}" if name else "no member"
        raise Failure(f"{root}: {who} has a passphrase; 'sixfs vault add --new-passphrase' adds one")
    if len(chosen) > 1:
        raise Failure(f"{root}: choose one of {', '.join(one.name for one in chosen)} with --name", BAD_USAGE)
    return chosen[0]


def of_recipient(text: str, members: Iterable[Member], name: str | None = None) -> Member:
    """The member for `alice.pub`, or for `a.pub+b.pub`, who needs both keys."""
    paths = keyfiles.split_keys(text)
    keys = tuple(map(keyfiles.public_key, paths))
    usual = (
        paths[0][:12]
        if keyfiles.is_written_out(paths[0])
        else os.path.basename(paths[0]).removesuffix(".pub")
    )
    return Member(name=name_for(name, usual, members), keys=keys)


def name_for(chosen: str | None, usual: str, members: Iterable[Member]) -> str:
    taken = {member.name for member in members}
    if chosen is None:
        usual = "".join(filter(str.isprintable, usual)).strip()[: LONGEST_NAME - 5] or "member"
        names = (usual, *(f"{usual}-{number}" for number in range(2, len(taken) + 3)))
        return next(name for name in names if name not in taken and name != RECOVERY)
    if not (0 < len(chosen) <= LONGEST_NAME and chosen.isprintable() and chosen == chosen.strip()):
        raise Failure(
            f"a member's name is 1 to {LONGEST_NAME} printable characters, with no space at either end",
            BAD_USAGE,
        )
    if chosen in taken or chosen == RECOVERY:
        raise Failure(f"the name {chosen} is taken; choose another with --name", BAD_USAGE)
    return chosen


def named(word: str, members: Sequence[Member]) -> list[Member]:
    """The members that a name, a key id or a public key file stands for."""
    if found := [member for member in members if member.name == word]:
        return found
    starts = ids_in(word)
    return [one for one in members if any(_full_id(key).startswith(starts) for key in one.keys)]


def ids_in(word: str) -> tuple[str, ...]:
    if keyfiles.names_a_key(word):
        with suppress(Failure):  # a file may just happen to have a member's name
            return (_full_id(keyfiles.public_key(word)),)
    return (word,) if len(word) >= SHORTEST_ID else ()


def holds_key_of(path: str, members: Iterable[Member]) -> bool:
    """Whether the file is a private key, with no passphrase, of one of these members."""
    with suppress(OSError, FormatError):
        raw = load_identity(keyfiles.read_key_file(path)).public.raw
        return any(key.raw == raw for member in members for key in member.keys)
    return False


class Recovery:
    """Where a new recovery key goes: to a file outside the vault, or else to the user's eyes."""

    def __init__(
        self, root: str, path: str | None, show: Callable[[bytes], None], replaces: KeyFile | None
    ) -> None:
        """This fails before any work is done, if the file cannot be used."""
        path = None if path == "-" else path
        self._path, self._show, self._left = path, show, None
        occasion = f"after the key file {replaces.version}" if replaces else "with it"
        self._note = f"A recovery key for a sixfs vault, made {occasion}.\n".encode()
        if path is None:
            return
        if is_within(os.path.realpath(path), root):
            raise Failure(f"{path}: a recovery key must not lie inside the vault that it opens", BAD_USAGE)
        refuse_plaintext(path)
        with suppress(OSError, FormatError):
            if replaces and (content := keyfiles.read_key_file(path)).endswith(self._note):
                self._left = load_identity(content)  # by a run that was stopped before it changed the vault
        if os.path.lexists(path) and not self._left:
            raise Failure(f"{path}: already exists, and a key is never replaced; choose another name")

    def make(self) -> Member:
        """The key is safe before any key file names it."""
        key = self._left or Identity.generate()
        if self._path is None:
            self._show(key.pem())
        elif not self._left:
            with about(self._path), created(self._path, mode=0o600) as file:
                file.write(key.pem() + self._note)
        return Member(name=RECOVERY, keys=(key.public,), is_recovery=True)


def _full_id(key: PublicKey) -> str:
    return to_base64(key.id(SHA_256))
