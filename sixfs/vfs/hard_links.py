"""The names of one file lead to one entry, so that they share an inode, a draft and the kernel's pages.

The entry goes by one name at a time, and only that name's folder remembers it. The others are looked up in
the store each time, as no watch reports a change through another name anyway.
"""

import threading
from weakref import WeakSet, WeakValueDictionary

from sixfs.vfs.entries import Entry


class HardLinks:
    has_any = False

    def __init__(self, lock: threading.RLock) -> None:
        self._lock = lock
        self.by_key: WeakValueDictionary[int, Entry] = WeakValueDictionary()
        self.nameless: WeakSet[Entry] = WeakSet()
        """These have lost the name that they went by. They take the next one that a lookup finds."""

    def add(self, entry: Entry) -> None:
        if entry.key and not entry.dentries:
            with self._lock:
                self.by_key[entry.key], entry.is_volatile, self.has_any = entry, True, True
                entry.other_names = entry.other_names or {}

    def entry_for(self, found: Entry) -> Entry | None:
        """Return the entry that stands for this file under another name, if there is one."""
        entry = self.by_key.get(found.key)
        if (
            entry is None
            or entry.other_names is None
            or entry.layers != found.layers
            or entry.key != found.key
        ):
            return None
        is_nameless = entry in self.nameless
        if (entry.is_dropped and not is_nameless) or (found.stat.links == 1 and not is_nameless):
            return None
        if not (entry.pins or found.version == entry.version or entry.store.continues(entry, found)):
            return None
        if not is_nameless:
            entry.other_names[found.folder, found.name] = found
        return entry

    def turn(self, entry: Entry, found: Entry) -> None:
        """Have the entry go by the name of `found`. The caller holds its file's lock."""
        with self._lock:
            assert entry.other_names is not None
            if not entry.is_dropped:
                former = Entry(entry.folder, entry.stored, entry.stat, entry.version, None)
                former.stand_at(entry)
                entry.other_names[entry.folder, entry.name] = former
                entry.folder.dentries.children.pop(entry.name, None)
            entry.other_names.pop((found.folder, found.name), None)
            entry.stand_at(found)
            entry.folder.dentries.children[entry.name], entry.is_dropped = entry, False
            self.nameless.discard(entry)
        if draft := entry.file and entry.file.draft:
            draft.moved()
