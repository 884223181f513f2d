"""What only a vault asks of its names: that they follow its key, and that foreign ones lead nowhere."""

import errno
import stat

from formats import Locked
from sixfs.keys.vault.files import NOT_SYNCED
from sixfs.keys.vault.finding import GIT_SKIPS
from sixfs.keys.vault.tokens import Tag
from sixfs.layers.names import Names
from sixfs.layers.vault.codec import VaultNames
from sixfs.vfs.entries import Blueprint, Entry, Refused
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.store import Store
from sixfs.views.layers import Layers


class NamesInVault(Names):
    def __init__(self, inner: Store, codec: VaultNames, fs: Filesystem) -> None:
        super().__init__(inner, codec)
        self._names, self._fs = codec, fs

    def keep_house(self) -> None:
        """A folder that is not watched is scanned again anyway."""
        self.inner.keep_house()
        if self._fs.top.trust:
            self.follow_keys()

    def follow_keys(self) -> None:
        if self._names.follow_keys():
            self.forget()
            self._fs.invalidation.distrust(self._fs.top)

    def scan(self, folder: Entry) -> dict[str, int]:
        self.follow_keys()
        return super().scan(folder)

    def claim(
        self, folder: Entry, name: str, layers: Layers, tag: Tag | None, *, is_file: bool = True
    ) -> str:
        self.follow_keys()
        if folder.meaning and folder.meaning.foreign:
            raise Locked(f"its folder is {folder.meaning.foreign}")
        return super().claim(folder, name, layers, tag, is_file=is_file)

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        super().make(folder, name, blueprint)
        if stat.S_ISDIR(blueprint.mode) and name.lower() == ".git" and self._names.is_guessable:
            self._fs.problems.remark(folder.path_of(name), GIT_SKIPS)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        if entry.meaning and entry.meaning.foreign == NOT_SYNCED:
            raise Refused(errno.ENOKEY, f"it would lose its true name, as it is {NOT_SYNCED}")
        super().rename(entry, folder, name, target, flags)
