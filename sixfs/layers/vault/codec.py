"""A vault's names as a codec, hidden or plain."""

import errno
from collections.abc import Callable
from functools import partial

from formats.errors import failure
from formats.names import NAME_MAX
from sixfs.keys.vault.files import Keys
from sixfs.keys.vault.naming import TOP, Meaning, Naming
from sixfs.keys.vault.tokens import Kind, Tag
from sixfs.layers.codecs import Claim
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Entry
from sixfs.views.kinds import SAFE
from sixfs.views.layers import Layers, peeled


class VaultNames:
    def __init__(self, disk: Disk, keys: Callable[[], Keys], depth: int) -> None:
        """`keys` may take a passphrase, so it is not called before a name has to be read."""
        self._disk, self._keys, self._depth = disk, keys, depth
        self._naming: Naming | None = None

    @property
    def naming(self) -> Naming:
        if self._naming is None:
            self._naming = Naming(self._keys(), self._disk.capabilities(self._disk.top).name_max)
        return self._naming

    @property
    def is_guessable(self) -> bool:
        return not self.naming.keys.hides_names

    def follow_keys(self) -> bool:
        """Return whether the vault has got another key, under which names may mean something else."""
        if self._naming is None or (keys := self._keys()) is self._naming.keys:
            return False
        before, self._naming = self._naming.keys, None
        return keys.ids != before.ids

    def name_max(self, limit: int) -> int:
        return NAME_MAX

    def decode(self, folder: Entry, stored: str, is_file: bool) -> Claim | None:
        meaning = self.naming.meaning(
            meaning_of(folder), stored, is_file, partial(self._disk.descriptor, folder)
        )
        if meaning is None or not meaning.is_safe:
            return meaning and Claim(stored, meaning.name, (), meaning)
        shown, layers = peeled(meaning.name, self._depth - 1)
        return Claim(stored, shown, (SAFE, *layers), meaning)

    def encode(self, folder: Entry, shown: str, layers: Layers, tag: Tag | None = None) -> str:
        name = shown + "".join(kind.suffix for kind in reversed(layers[1:]) if not kind.is_folder)
        if len(name) > NAME_MAX // 4 and len(name.encode(errors="surrogateescape")) > NAME_MAX:
            raise failure(errno.ENAMETOOLONG)
        return self.naming.stored_name(meaning_of(folder), name, tag or Tag.new(Kind.BARE))

    def guess(self, folder: Entry, shown: str) -> list[str]:
        """Where names are hidden, none goes to the source even as a question, as that may be a server."""
        return [] if self.naming.keys.hides_names else [shown, shown + SAFE.suffix]


def meaning_of(folder: Entry) -> Meaning:
    return folder.meaning or TOP
