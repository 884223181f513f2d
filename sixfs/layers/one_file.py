"""Narrows a folder to one file, its side files, and what is created beside it through the mount."""

import errno
import stat
from collections.abc import Iterable, Mapping

from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.store import Changed, Layer, Store


class OneFile(Layer):
    """It works on stored names. A folder that the mount makes shows all that is in it."""

    def __init__(self, inner: Store, mounted: str, side_files: Iterable[str] = ()) -> None:
        super().__init__(inner)
        self._mounted, self._shown = mounted, {mounted, *side_files}

    def scan(self, folder: Entry) -> Mapping[str, int]:
        if folder.folder:
            return self.inner.scan(folder)
        found = (self.lookup(folder, name) for name in sorted(self._shown))
        return {entry.stored: stat.S_IFMT(entry.stat.mode) for entry in found if entry}

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        if not (folder.folder or name in self._shown):
            return None
        entry = self.inner.lookup(folder, name, is_listed)
        return None if entry and self._is_impostor(entry, folder, name) else entry

    def watch(self, folder: Entry, changed: Changed) -> bool:
        def filtered(folder: Entry, name: str | None) -> None:
            changed(folder, name if folder.folder or name is None or name in self._shown else "")

        return self.inner.watch(folder, filtered)

    def reserve(self, folder: Entry, name: str) -> None:
        self.inner.reserve(folder, name)
        if not folder.folder:
            self._shown.add(name)

    def remove(self, entry: Entry) -> None:
        self.inner.remove(entry)
        self._hide(entry.folder, entry.stored)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        home, stored = entry.folder, entry.stored
        if self._is_impostor(entry, folder, name):
            raise Refused(errno.EEXIST, f"{name} is the mounted file's name on disk")
        self.inner.rename(entry, folder, name, target, flags)
        if not (target and target.stored == stored and target.folder is home):
            self._hide(home, stored)
        if not folder.folder:
            self._shown.add(name)

    def _is_impostor(self, entry: Entry, folder: Entry, name: str) -> bool:
        return not folder.folder and name == self._mounted and not stat.S_ISREG(entry.stat.mode)

    def _hide(self, folder: Entry, name: str) -> None:
        if not folder.folder and name != self._mounted:
            self._shown.discard(name)
