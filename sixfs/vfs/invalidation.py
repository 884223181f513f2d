"""Turns the changes that a store reports into doubts about entries, and into notices for the kernel."""

import threading
from collections import deque
from queue import SimpleQueue
from typing import NamedTuple

from formats.walking import visit
from sixfs.vfs.entries import LOST, NONE, SUSPECT, Entry

MOST_MISSES = 50_000


class Notice(NamedTuple):
    """The kernel must forget a name in `folder`, or with no name, the attributes of `entry`."""

    entry: Entry | None
    folder: Entry | None = None
    name: str = ""


class Invalidation:
    """Nothing here asks a store, so no report is ever lost to a call that is given up."""

    def __init__(self, lock: threading.RLock) -> None:
        self._lock = lock
        self.notices: SimpleQueue[Notice] = SimpleQueue()
        self.suspects: dict[Entry, None] = {}
        """These are looked at again in a moment. Most are suspect for the mount's own changes."""
        self.urgent: dict[Entry, None] = {}
        """These folders are looked at before the next request, as all that is in them depends on it."""
        self.outdated: set[Entry] = set()
        """These have other attributes than the kernel was told."""
        self._misses: deque[tuple[Entry, str]] = deque()

    def changed(self, folder: Entry, name: str | None) -> None:
        with self._lock:
            if name is None:
                self.distrust(folder)
                return
            self.touch(folder)
            if entry := folder.dentries.children.get(name):
                self.suspect(entry)
                if entry.dentries:
                    self.urgent[entry] = None
            self._end_miss(folder, name)

    def touch(self, folder: Entry) -> None:
        """Its names have changed, and so have its times."""
        folder.dentries.changes += 1
        folder.dentries.listing = None
        self.suspect(folder)

    def suspect(self, entry: Entry) -> None:
        if entry.trust >= SUSPECT:
            entry.trust = SUSPECT
            self.suspects[entry] = None

    def distrust(self, top: Entry) -> None:
        """Rely on nothing at or below the entry any more.

        The kernel keeps a folder's name, or a shell in it would lose its path. It has to ask for the
        attributes before it goes through the folder, and learns then if that has gone.
        """
        with self._lock:
            visit([top], self._lose)

    def drop(self, entry: Entry, *, is_cache_wrong: bool = False) -> None:
        """Lookups must no longer lead to this entry. Whoever has it open goes on with it."""
        with self._lock:
            if entry.is_dropped:
                entry.other_names = None if is_cache_wrong else entry.other_names
                return
            if is_cache_wrong or entry.trust is not NONE:
                self.forget_name(entry)
            if entry.dentries:
                self.distrust(entry)
            self.unlist(entry)
            entry.folder.dentries.listing = None

    def unlist(self, entry: Entry) -> None:
        """As `drop`, for what the mount itself has deleted or replaced, so that the kernel knows."""
        children = entry.folder.dentries.children
        if children.get(entry.name) is entry:
            del children[entry.name]
        entry.is_dropped, entry.trust = True, NONE

    def forget_name(self, entry: Entry) -> None:
        if entry.inode:
            for folder, name in ((entry.folder, entry.name), *(entry.other_names or ())):
                self.notices.put(Notice(entry, folder, name))

    def keep_miss(self, folder: Entry, name: str) -> None:
        """The kernel never says when it forgets a miss, so the oldest is taken from it."""
        if name not in folder.dentries.misses:
            folder.dentries.misses.add(name)
            self._misses.append((folder, name))
            if len(self._misses) > MOST_MISSES:
                self._end_miss(*self._misses.popleft())

    def _lose(self, entry: Entry) -> list[Entry]:
        """Return the entries that were trusted through this one."""
        if entry.trust < SUSPECT:
            return []
        entry.trust = LOST
        if not (dentries := entry.dentries):
            self.forget_name(entry)
            return []
        dentries.changes, dentries.listing = dentries.changes + 1, None
        for name in list(dentries.misses):
            self._end_miss(entry, name)
        if entry.inode:
            self.notices.put(Notice(entry))
        return dentries.entries()

    def _end_miss(self, folder: Entry, name: str) -> None:
        if name in folder.dentries.misses:
            folder.dentries.misses.discard(name)
            self.notices.put(Notice(None, folder, name))
