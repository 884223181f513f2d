"""The stacks of layers over a store, one for each kind of source."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from types import ModuleType

from formats.safe import Keyring
from sixfs.actions.headers import side_files
from sixfs.imports import imported_with_numpy
from sixfs.keys.sealing import Sealer
from sixfs.keys.vault.files import ADOPT_PLAIN
from sixfs.keys.vault.mounted import MountedVault
from sixfs.layers.codecs import ByMagic, Claim, NameCodec, Suffixes
from sixfs.layers.decode import Decode, Decoding
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.store import Documents
from sixfs.layers.names import Names
from sixfs.layers.one_file import OneFile
from sixfs.layers.tables import Tables
from sixfs.layers.vault.attributes import Attributes
from sixfs.layers.vault.below import VaultsBelow
from sixfs.layers.vault.codec import VaultNames, meaning_of
from sixfs.layers.vault.companions import Companions
from sixfs.layers.vault.foreign import UNTRUSTED, Foreign
from sixfs.layers.vault.links import EncryptedLinks
from sixfs.layers.vault.names import NamesInVault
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
        keyring, only = self.decoding.context.keyring, self.only
        needs_sender = keyring.require_sender and not only
        codec = _codec(self.decoding, only, only_safe=needs_sender)
        names = Names(self._narrowed(self.disk, Suffixes(1)), codec)
        documents = Documents(self._shared(names, lambda entry: keyring))
        if needs_sender:
            return self._decoded(Foreign(documents, UNTRUSTED))
        return self._decoded(VaultsBelow(documents, self.disk, self._vault_below))

    def vault(self, vault: MountedVault, top: Entry | None, *, has_xattrs: bool = False) -> Store:
        """`top` is the vault's, unless only something below that is mounted."""
        disk = self.disk
        codec = VaultNames(disk, vault.last_keys, self.decoding.depth)
        store = Companions(self._narrowed(ToolsHidden(disk, disk, top), codec), disk, codec)
        names = NamesInVault(Attributes(store, disk, vault.last_keys), codec, self.decoding.fs)
        shared = self._shared(names, lambda entry: vault.keyring_for(meaning_of(entry)))
        shared.vault, shared.has_xattrs = vault, has_xattrs
        return self._decoded(Foreign(EncryptedLinks(Documents(shared)), ADOPT_PLAIN))

    def _vault_below(self, top: Entry) -> Store:
        """It is read-only, and opened when it is first entered."""
        fd, path = self.disk.opened(top), top.path
        with suppress(OSError):
            path = os.readlink(f"/proc/self/fd/{fd}")
        return replace(self, sealer=None, only=None).vault(
            MountedVault(path, fd, self.decoding.context.keyring), top
        )

    def _narrowed(self, store: Store, codec: NameCodec) -> Store:
        if not (only := self.only):
            return store
        sides = side_files(self.disk.top, self.disk.root_fd, only, codec) if only.layers == (SAFE,) else []
        return OneFile(store, only.stored, sides)

    def _shared(self, names: Names, keyring: Callable[[Entry], Keyring]) -> Shared:
        shared = Shared(self.decoding.fs, self.disk, names, keyring, self.decoding.context.cache, self.sealer)
        if self.decoding.is_writable:
            shared.read_only_reason = "a vault is read-only here; mount it by itself"
        return shared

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
