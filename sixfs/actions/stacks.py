"""The stacks of layers over a store, one for each kind of source."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from types import ModuleType

from formats.safe import Keyring
from sixfs.actions.headers import side_files
from sixfs.imports import imported_with_numpy
from sixfs.keys.sealing import Sealer
from sixfs.keys.vault.mounted import MountedVault
from sixfs.layers.codecs import ByMagic, Claim, NameCodec, Suffixes
from sixfs.layers.decode import Decode, Decoding
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.store import Documents
from sixfs.layers.names import Names
from sixfs.layers.one_file import OneFile
from sixfs.layers.tables import Tables
from sixfs.layers.vault.below import VaultsBelow
from sixfs.layers.vault.foreign import ADOPT, UNTRUSTED, Foreign
from sixfs.layers.vault.links import EncryptedLinks
from sixfs.layers.vault.tools import ToolsHidden
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Store
from sixfs.views.kinds import SAFE


@dataclass(frozen=True)
class OnDisk:
    """Builds the stacks over a disk. With no `sealer` they are read-only."""

    disk: Disk
    decoding: Decoding
    sealer: Sealer | None
    only: Claim | None = None
    """The one file that the mount is of."""

    def folder(self) -> Store:
        keyring = self.decoding.context.keyring
        if keyring.require_sender and not self.only:
            return self._decoded(Foreign(self._documents(self.disk, keyring, only_safe=True), UNTRUSTED))
        documents = self._documents(self.disk, keyring, only_safe=False)
        return self._decoded(VaultsBelow(documents, self.disk, self._vault_below))

    def vault(self, keyring: Keyring, top: Entry | None) -> Store:
        """`top` is the vault's, unless only something below that is mounted."""
        documents = self._documents(ToolsHidden(self.disk, self.disk, top), keyring, only_safe=True)
        return self._decoded(Foreign(EncryptedLinks(documents), ADOPT))

    def _vault_below(self, top: Entry) -> Store:
        """It is read-only, and opened when a file first needs its key."""
        fd, path = self.disk.opened(top), top.path
        with suppress(OSError):
            path = os.readlink(f"/proc/self/fd/{fd}")
        keyring = MountedVault(path, fd, self.decoding.context.keyring).keyring
        return replace(self, sealer=None, only=None).vault(keyring, top)

    def _documents(self, store: Store, keyring: Keyring, *, only_safe: bool) -> Documents:
        disk, decoding, only = self.disk, self.decoding, self.only
        if only:
            sides = side_files(disk.top, disk.root_fd, only) if only.layers == (SAFE,) else []
            store = OneFile(store, only.stored, sides)
        names = Names(store, _codec(decoding, only, only_safe=only_safe))
        shared = Shared(decoding.fs, disk, names, keyring, decoding.context.cache, self.sealer)
        if decoding.is_writable:
            shared.read_only_reason = "a vault is read-only here; mount it by itself"
        return Documents(shared)

    def _decoded(self, store: Store) -> Store:
        store, decoding, fd = Decode(store, self.decoding), self.decoding, self.disk.root_fd
        if self.only:
            return store
        return Tables(store, decoding, lambda *asked: _table_search().on_disk(decoding, fd, *asked))


def on_server(remote: Store, decoding: Decoding, only: Claim | None) -> Store:
    needs_sender = decoding.context.keyring.require_sender
    store: Store = Names(remote, _codec(decoding, only, only_safe=needs_sender))
    store = Decode(Foreign(store, UNTRUSTED) if needs_sender else store, decoding)
    if only:
        return store
    return Tables(store, decoding, lambda *asked: _table_search().on_server(decoding, *asked))


def _codec(decoding: Decoding, only: Claim | None, *, only_safe: bool) -> NameCodec:
    suffixes = Suffixes(decoding.depth, only_safe=only_safe)
    return ByMagic(suffixes, only) if only else suffixes


def _table_search() -> ModuleType:
    """It needs numpy, which is imported only for a mount that is asked for `.tables`."""
    return imported_with_numpy("sixfs.layers.table_search")
