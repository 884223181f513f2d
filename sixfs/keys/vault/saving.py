"""How a mount saves in a vault: every file gets the vault's LOCK, and a name keeps its id through a save."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from formats.safe import Config
from formats.safe.locks.header import Envelope, Header
from sixfs.keys.defaults import own_envelope
from sixfs.keys.policy import DEFAULT, KEEP, OWN, SAVE_WINDOW, Choice, File, Locks, Name, Origin
from sixfs.keys.sealing import Seal, Sealer, once
from sixfs.keys.vault import files
from sixfs.keys.vault.heads import Vault
from sixfs.keys.vault.history import History
from sixfs.keys.vault.mounted import MountedVault
from sixfs.keys.vault.tokens import Kind, Tag

FREED_NAMES = 4096


class VaultPolicy:
    """Whatever takes a name that a file has just left is that file's next version, as in vim or git."""

    def __init__(self, vault: MountedVault, history: History, new_tag: Callable[[], Tag]) -> None:
        self._vault, self._history, self._new_tag = vault, history, new_tag
        self._lock = threading.Lock()  # guards the table
        self._freed: OrderedDict[str, tuple[File, float]] = OrderedDict()  # by path, with the time of leaving

    def neighbours_wanted(self, path: str) -> list[str]:
        return []

    def create(self, name: Name) -> Choice:
        former, id = self._former(name)
        is_older = former is not None and former.origin is Origin.OLDER
        return Choice(
            Locks.DEFAULT, replaces_older=is_older, tag=self._new_tag()._replace(id=id) if id else None
        )

    def write(self, name: Name, file: File, *, is_empty: bool) -> Choice:
        """A file that a rotation has not reached yet gets the new key before it gets new text."""
        return Choice(Locks.DEFAULT, tag=file.tag) if self._vault.is_outdated(file.header) else KEEP

    def rename(self, old: Name, new: Name, file: File, target: File | None) -> Choice:
        """As the next version, it keeps the stored name and unchanged blocks, so syncs move little."""
        if file.origin is not Origin.CREATED or not file.tag:
            return KEEP
        if target:
            return Choice(Locks.NEXT_VERSION) if self._vault.is_current(target.header) else KEEP
        id = self._former(new)[1]
        return Choice(Locks.NEXT_VERSION, tag=file.tag._replace(id=id)) if id and id != file.tag.id else KEEP

    def conflict(self, ours: Header, theirs: Header | None) -> Choice:
        return DEFAULT if self._vault.is_current(ours) or not self._vault.why_read_only() else OWN

    def lacks_readers(self, file: File) -> bool:
        return False

    def left(self, old: Name, file: File, new: Name | None) -> None:
        with self._lock:
            self._freed[old.path] = file, time.monotonic()
            if len(self._freed) > FREED_NAMES:
                self._freed.popitem(last=False)

    def seen(self, name: Name, file: File, *, is_opened: bool = False, was: File | None = None) -> None:
        if is_opened:
            return
        with self._lock:
            former = self._freed.pop(name.path, None)
        if former and former[0].version != file.version:
            self._history.replaced(*former[0].version)
        if was and was.version[0] != file.version[0]:
            self._history.restored(*file.version)

    def _former(self, name: Name) -> tuple[File | None, bytes | None]:
        """The file that has left a name, and its id if a new file is to take that."""
        file, since = self._freed.get(name.path, (None, 0.0))
        is_taken = (
            file and file.tag and time.monotonic() < since + SAVE_WINDOW and self._vault.keys().hides_names
        )
        return file, file.tag.id if file and file.tag and is_taken else None


@dataclass(kw_only=True)
class VaultSealer(Sealer):
    vault: MountedVault
    history: History
    config: Config

    def seal(self, choice: Choice) -> Seal:
        salt = self.new_salt(Origin.OLDER if choice.is_older else Origin.CREATED)
        if choice.locks is Locks.OWN:
            return Seal(once(self.own), salt, Tag.new(Kind.ANY_SAFE))
        return self._seal(choice.tag or Tag.new(self.vault.last_keys().kind_for(self.config)), salt)

    def seal_for_symlink(self) -> Seal:
        return self._seal(Tag.new(Kind.SYMLINK), files.new_salt(is_symlink=True))

    def replaced(self, version: tuple[str, bytes]) -> None:
        self.history.replaced(*version)

    def why_read_only(self) -> str | None:
        return self.vault.why_read_only()

    def is_outdated(self, header: Header) -> bool:
        return self.vault.is_outdated(header)

    def _seal(self, tag: Tag, salt: bytes) -> Seal:
        """The keys are those of this moment, as are the name's."""
        return Seal(once(partial(self.vault.last_keys().envelope_for, tag, self.config, salt)), salt, tag)


def sealer_for(mounted: MountedVault, vault: Vault, config: Config) -> VaultSealer:
    """Edits that cannot be saved for the vault are saved for the credentials that opened it."""
    keyring = vault.folder.keyring

    def own() -> Envelope:
        return own_envelope(next(iter(keyring.credentials_for(vault.head).values())), config, keyring.own)

    policy = VaultPolicy(mounted, vault.history, lambda: Tag.new(mounted.last_keys().kind_for(config)))
    return VaultSealer(
        policy,
        files.VaultKeyring(mounted.keys),
        own,
        own,
        vault=mounted,
        history=vault.history,
        config=config,
    )
