"""A vault's symlink: a SAFE file that holds the target, and has a mark in its salt."""

import os
import stat
from typing import cast

from formats.blocking import may_block, no_return
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import unlocked_reader
from sixfs.keys import salts
from sixfs.keys.vault.files import link_target
from sixfs.keys.vault.saving import VaultSealer
from sixfs.keys.vault.tokens import Kind
from sixfs.layers.documents.store import Documents
from sixfs.vfs.entries import Blueprint, Entry, Stale
from sixfs.vfs.store import Layer


class EncryptedLinks(Layer):
    """To tell one takes no key. A mark that was forged fails the key commitment when the link is read."""

    def __init__(self, documents: Documents) -> None:
        super().__init__(documents)
        self._documents = documents

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        self.inner.describe(entry, cheaply)
        if entry.store is self.inner and _is_symlink(entry):
            entry.store, entry.decoded = self, None
            entry.stat = entry.stat._replace(mode=stat.S_IFLNK | 0o777)

    def readlink(self, entry: Entry) -> str:
        with self._documents.stored_file(entry) as file:
            layout = read_layout(file.content)
            if not salts.is_symlink(layout.salt):
                raise Stale
            return link_target(unlocked_reader(layout, self._documents.keyring(entry)))

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        if not stat.S_ISLNK(blueprint.mode):
            self.inner.make(folder, name, blueprint)
            return
        sealer = cast(VaultSealer, self._documents.writable())
        if not self.capabilities(folder).is_local:
            may_block()
        seal = sealer.seal_for_symlink()
        with self._documents.new_editor(folder, name, blueprint._replace(mode=0o644), seal) as editor:
            no_return()
            editor.write_at(0, os.fsencode(blueprint.target))
            editor.save(sync=False)
        self._documents.names.touch(folder, editor.name)


def _is_symlink(entry: Entry) -> bool:
    kind = entry.meaning.tag.kind if entry.meaning else Kind.ANY_SAFE
    return kind is Kind.SYMLINK or (kind is Kind.ANY_SAFE and salts.is_symlink(entry.decoded.salt))
