"""Hides what git or a sync tool keeps in a vault, whenever it appears, so that nobody deletes it."""

import errno
import stat

from sixfs.keys.vault.finding import KEY_FOLDER, VERSION_STORES, belongs_to_a_tool, holds_safe_files
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.store import Layer, Store


class ToolsHidden(Layer):
    """It works on stored names. A folder of such a name that holds SAFE files was made through a mount."""

    def __init__(self, inner: Store, disk: Disk, top: Entry | None) -> None:
        """`top` is the vault's, unless only something below that is mounted."""
        super().__init__(inner)
        self._disk, self._top = disk, top
        self._ours: set[str] = set()  # at the top, the folders that the mount has made, or has shown

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        is_top = folder is self._top
        if is_top and name in (KEY_FOLDER, *VERSION_STORES):
            return None
        entry = self.inner.lookup(folder, name, is_listed)
        if entry and belongs_to_a_tool(name):
            is_folder = stat.S_ISDIR(entry.stat.mode)
            is_ours = holds_safe_files(name, self._disk.descriptor(folder)) if is_folder else None
            if not ((not is_top or name in self._ours) if is_ours is None else is_ours):
                return None
            if is_top:
                self._ours.add(name)
            entry.is_volatile = True
        return entry

    def holds(self, folder: Entry, name: str) -> bool:
        """What lies deep in such a folder decides whether it is shown."""
        is_in_doubt = belongs_to_a_tool(name) and self.inner.lookup(folder, name)
        return not is_in_doubt and self.inner.holds(folder, name)

    def reserve(self, folder: Entry, name: str) -> None:
        if folder is self._top and name in VERSION_STORES:
            raise Refused(errno.EPERM, f"the name {name} belongs to another kind of file")
        if belongs_to_a_tool(name) and self.inner.lookup(folder, name):
            raise Refused(errno.EPERM, f"the name {name} is taken in the source, by git or a sync tool")
        self.inner.reserve(folder, name)
        if folder is self._top and belongs_to_a_tool(name):
            self._ours.add(name)

    def remove(self, entry: Entry) -> None:
        self.inner.remove(entry)
        if entry.folder is self._top:
            self._ours.discard(entry.stored)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        left = entry.stored if entry.folder is self._top else None
        self.inner.rename(entry, folder, name, target, flags)
        self._ours -= {left} - {name}
