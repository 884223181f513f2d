"""Finds the vaults below a mounted folder, and hands each to a store of its own."""

import stat
from collections.abc import Callable

from sixfs.keys.vault.finding import has_key_folder
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Layer, Store


class VaultsBelow(Layer):
    def __init__(self, inner: Store, disk: Disk, store_of: Callable[[Entry], Store]) -> None:
        super().__init__(inner)
        self._disk, self._store_of = disk, store_of

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        self.inner.describe(entry, cheaply)
        if self._is_vault(entry):
            entry.inside = self._store_of(entry)

    def continues(self, entry: Entry, found: Entry) -> bool:
        was_vault = entry.inside is not entry.store and not entry.layers
        return was_vault == self._is_vault(found) and self.inner.continues(entry, found)

    def _is_vault(self, entry: Entry) -> bool:
        is_subfolder = entry.folder and not entry.layers and stat.S_ISDIR(entry.stat.mode)
        return bool(is_subfolder) and has_key_folder(entry.stored, self._disk.descriptor(entry.folder))
