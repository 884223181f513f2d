"""Keeps the files that go with hidden names: a long name's own file, and each folder's placeholder."""

import stat
from contextlib import suppress
from functools import partial

from formats.blocking import may_block
from formats.paths import path_to
from sixfs.keys.vault.folders import clear_out, hold_place
from sixfs.keys.vault.naming import made_up_name
from sixfs.layers.vault.codec import VaultNames
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Blueprint, Entry
from sixfs.vfs.store import Changed, Layer, Store


class Companions(Layer):
    """It works on stored names."""

    def __init__(self, inner: Store, disk: Disk, codec: VaultNames) -> None:
        super().__init__(inner)
        self._disk, self._codec = disk, codec

    def watch(self, folder: Entry, changed: Changed) -> bool:
        return self.inner.watch(folder, partial(self._changed, changed))

    def reserve(self, folder: Entry, name: str) -> None:
        self.inner.reserve(folder, name)
        self._prepare(folder, name)

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        self.inner.make(folder, name, blueprint)
        if stat.S_ISDIR(blueprint.mode) and not self._codec.is_guessable:
            with suppress(OSError):
                hold_place(path_to(self._disk.descriptor(folder), name))

    def remove(self, entry: Entry) -> None:
        folder, stored = entry.folder, entry.stored
        self._clear_out(entry)
        self.inner.remove(entry)
        self._release(folder, stored)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        home, stored = entry.folder, entry.stored
        self._prepare(folder, name)
        if target and not flags:
            self._clear_out(target)
        self.inner.rename(entry, folder, name, target, flags)
        if not (target and flags) and (home, stored) != (folder, name):
            self._release(home, stored)

    def _prepare(self, folder: Entry, stored: str) -> None:
        if self._codec.naming.name_file(stored):
            may_block()
            self._codec.naming.prepare(self._disk.opened(folder), stored)

    def _release(self, folder: Entry, stored: str) -> None:
        if self._codec.naming.name_file(stored):
            self._codec.naming.release(self._disk.descriptor(folder), stored)

    def _clear_out(self, entry: Entry) -> None:
        if stat.S_ISDIR(entry.stat.mode) and not entry.layers:
            if not self.capabilities(entry).has_true_inodes:
                may_block()
            clear_out(self._disk.handle(entry), lambda name: not self._codec.decode(entry, name, False))

    def _changed(self, changed: Changed, folder: Entry, stored: str | None) -> None:
        """An entry that has arrived before its long name loses the made-up one."""
        changed(folder, stored)
        for waiting in self._codec.naming.waiting.pop(stored or "", ()):
            claim = self._codec.decode(folder, waiting, True)
            if (
                claim
                and claim.meaning
                and (known := folder.dentries.children.get(made_up_name(claim.meaning.tag)))
            ):
                changed(known, None)
            changed(folder, waiting)
