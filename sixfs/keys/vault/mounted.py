"""A vault under a mount, which follows the changes to its key folder."""

import os
import time

from formats import Locked
from formats.blocking import Lock, may_block
from formats.safe import Keyring
from formats.safe.locks.header import Header
from formats.storage.capabilities import capabilities_of
from formats.storage.leftovers import age
from sixfs.errors import Failure
from sixfs.keys.vault import files
from sixfs.keys.vault.files import Keys, VaultKeyring
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.heads import Untrusted, Vault, key_file_names_now, open_vault
from sixfs.keys.vault.keyfile import Label
from sixfs.keys.vault.naming import Meaning

SETTLING = 1.5
"""A folder that changed fewer seconds ago may change again within the same step of its clock."""
RETRY = 1.0
"""After how many seconds a vault that was refused is looked at again, as `trust` may have run."""

_NO_KEYS = Keys(())


class KeyFileNames:
    """Lists the key folder, unless its status shows that the last listing still holds."""

    def __init__(self, root_fd: int) -> None:
        self._root_fd = root_fd
        self._has_true_times = capabilities_of(root_fd).has_true_inodes
        self._last: tuple[tuple[int, int] | None, list[str]] = None, []

    def now(self) -> list[str]:
        if not self._has_true_times:
            return key_file_names_now(self._root_fd)
        try:
            status = os.stat(KEY_FOLDER, dir_fd=self._root_fd, follow_symlinks=False)
        except OSError:
            return []
        (listed, names), version = self._last, (status.st_ino, status.st_ctime_ns)
        if listed != version:
            is_settled = age(status) > SETTLING
            names = key_file_names_now(self._root_fd)
            self._last = version if is_settled and names else None, names
        return names


class MountedVault:
    """Another machine can change the key folder at any time, so it is checked before each use."""

    def __init__(
        self, root: str, root_fd: int, keyring: Keyring, vault: Vault | None = None, below: str = ""
    ) -> None:
        """Without `vault`, it is opened when a file first needs it."""
        self.below = below
        """The stored path of the folder that is mounted."""
        self._root, self._root_fd, self._own_keyring = root, root_fd, keyring
        self._key_files = KeyFileNames(root_fd)
        self._lock = Lock()  # guards the five fields below, and lets all who wait share one reading
        self._vault, self._sound = vault, _if_sound(vault)
        self._names = list(vault.folder.versions) if vault else None
        self._failure: Failure | None = None
        self._read_at = time.monotonic()

    def why_read_only(self) -> str | None:
        vault, failure = self._latest()
        if vault and not failure:
            return vault.why_read_only
        if vault and not isinstance(failure, Untrusted) and self._has_same_key(vault):
            return None  # as when its passphrase was changed
        return str(failure)

    def is_current(self, header: Header) -> bool:
        """Whether the file is under the vault's key, and no key file hints at a later one."""
        vault, failure = self._latest()
        if (
            vault is None
            or isinstance(failure, Untrusted)
            or not (vault.is_pinned and self._has_same_key(vault))
        ):
            return False
        return files.is_under(header, vault.head.key)

    def is_outdated(self, header: Header) -> bool:
        return files.vault_key_id(header) is not None and not self.is_current(header)

    @property
    def vault(self) -> Vault | None:
        """As it was when it last opened."""
        return self._vault

    def keyring_for(self, meaning: Meaning) -> Keyring:
        return VaultKeyring(self.keys, meaning.tag, meaning.foreign)

    def last_keys(self) -> Keys:
        """The keys to read names with. Those stay readable while a new key file waits for `trust`."""
        vault = self._latest()[0]
        return vault.keys if vault else _NO_KEYS

    def _has_same_key(self, vault: Vault) -> bool:
        """The names have to do for the files that cannot be opened."""
        if not self._names or not (self._failure or vault.why_read_only):
            return bool(self._names)
        known = vault.head.ancestors | {vault.head.version}
        labels = map(Label.of, self._names)
        return all(one.id_start == vault.head.id[:8] or one.version in known for one in labels)

    def keys(self) -> Keys:
        """Every open asks for these."""
        if self._key_files.now() == self._names and (sound := self._sound):
            return sound.keys
        vault, failure = self._latest()
        if vault is None or isinstance(failure, Untrusted):
            raise Locked(str(failure))
        return vault.keys

    def _latest(self) -> tuple[Vault | None, Failure | None]:
        """The vault as it was when it last opened, and why it does not now."""
        names = self._key_files.now()
        if names == self._names and self._sound:
            return self._sound, None
        with self._lock:
            if names != self._names or (not self._sound and time.monotonic() > self._read_at + RETRY):
                may_block()
                try:
                    self._vault = open_vault(self._root, self._root_fd, self._own_keyring)
                    self._failure = None
                except Failure as failure:
                    self._failure = failure
                self._sound = None if self._failure else _if_sound(self._vault)
                self._names, self._read_at = names, time.monotonic()
            return self._vault, self._failure


def _if_sound(vault: Vault | None) -> Vault | None:
    return None if vault is None or vault.why_read_only else vault
