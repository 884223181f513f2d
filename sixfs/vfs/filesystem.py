"""The one lookup, listing and freshness check, over any store."""

import stat
import threading
import time
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from formats import FormatError
from formats.storage.capabilities import folded
from sixfs.vfs.budgets import Descriptors, Memory
from sixfs.vfs.entries import FRESH, LOST, NONE, SUSPECT, Dentries, Entry, Stale
from sixfs.vfs.hard_links import HardLinks
from sixfs.vfs.invalidation import Invalidation, Notice
from sixfs.vfs.numbering import Numbering
from sixfs.vfs.problems import Problems
from sixfs.vfs.store import Store

if TYPE_CHECKING:
    from sixfs.vfs.files import OpenFile


class Filesystem:
    """The state that all entries of one mount share.

    While a folder is watched, an entry that is `FRESH` is the answer, and so is a miss or a listing that was
    kept. Otherwise the store is asked, and the known entry stays if it still fits what was found.
    """

    top: Entry
    """The top of the store."""
    root: Entry
    """What the mount shows. It is `top`, or a container in it."""

    def __init__(self, problems: Problems) -> None:
        self.problems = problems
        self.lock = threading.RLock()
        """Whoever changes `dentries`, or an entry's trust, holds this. Take a file's lock first."""
        self.invalidation = Invalidation(self.lock)
        self.numbering, self.hard_links = Numbering(), HardLinks(self.lock)
        self.descriptors, self.memory = Descriptors(), Memory()
        self.drafts: set[OpenFile] = set()
        """The files that are open for writing."""
        self.moves = 0
        """How often the mount has renamed a folder, and so changed the paths below it."""

    def stack(self, top: Entry, store: Store) -> None:
        """Show the store whose `top` this is, through `store`: itself, or the outermost layer over it."""
        self.top = self.root = top
        top.store = top.inside = store

    def show(self, root: Entry) -> None:
        """Make `root` what the mount shows. It has no name from then on."""
        self.root, self._root_name, root.name = root, root.name, ""

    def close(self) -> None:
        self.numbering.finish()
        self.top.inside.close()

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        """A name that `is_listed` may give an entry with no size, which is not remembered."""
        dentries = folder.dentries
        known = dentries.children.get(name)
        if known and (known.trust is FRESH or known.pins or known.is_new):
            return known
        changes, version = dentries.changes, known and known.version
        inside = known.dentries.changes if known and known.dentries else 0
        is_watched = folder.trust >= SUSPECT
        found = folder.inside.lookup(folder, name, is_listed)
        if found and found.version is None:
            return found
        if known:
            with self.lock:
                if known.pins or known.version is not version or dentries.children.get(name) is not known:
                    return dentries.children.get(name)  # the mount has changed it meanwhile
                is_alike = found and (found.stored, found.layers, found.meaning) == (
                    known.stored,
                    known.layers,
                    known.meaning,
                )
                if not (found and is_alike and self._continues(known, found)):
                    if known is self.root:
                        self.invalidation.distrust(known)
                        return None
                    self.invalidation.drop(known)
                    known = None
        if found is None:
            with self.lock:
                is_settled = is_watched and changes == dentries.changes and not is_listed
                if is_settled and folder.inside.holds(folder, name):
                    self.invalidation.keep_miss(folder, name)
            return None
        if known is None:
            found.store.describe(found, is_listed)
            if found.stat.size is None:
                return found
            if self.hard_links.has_any and (linked := self._linked(found)):
                return linked
            known = self.remember(found)
        if known.stat.links > 1:
            self.hard_links.add(known)
        known.is_volatile = found.is_volatile
        self._trust(known, is_watched and not found.is_volatile, changes + inside)
        return self._open_twin(known) if dentries.open else known

    def listing(self, folder: Entry) -> list[str]:
        dentries = folder.dentries
        if (names := dentries.listing) is not None:
            return names
        changes, started, is_watched = dentries.changes, time.monotonic(), folder.trust >= SUSPECT
        new = {file.entry for file in list(self.drafts) if file.entry.is_new}
        stored = folder.inside.scan(folder)
        # A save may rename a file over the old one, and on FUSE a scan can miss the name meanwhile.
        changing = (one for one in dentries.entries() if one.is_new or one.pins or one.saved_at > started)
        missed = [entry for entry in changing if entry.name not in stored]
        spellings = set(map(folded, stored)) if missed else ()
        names = [*stored, *(one.name for one in missed if one in new or folded(one.name) not in spellings)]
        with self.lock:
            if is_watched and changes == dentries.changes and folder.inside.holds(folder, ""):
                dentries.listing = names
        return names

    def remember(self, entry: Entry) -> Entry:
        """Number a complete entry, and put it in its folder, unless another thread was quicker."""
        entry.number, dentries = self.numbering.number(entry), entry.folder.dentries
        if stat.S_ISDIR(entry.stat.mode):
            entry.dentries = Dentries()
        with self.lock:
            dentries.misses.discard(entry.name)
            return dentries.children.setdefault(entry.name, entry)

    def is_current(self, entry: Entry) -> bool:
        """Ask the store, whatever was reported, whether the entry still stands for what has its name."""
        version = entry.version
        if entry.pins or entry.is_new or (found := entry.store.current(entry)) is entry:
            return True
        with self.lock:
            is_ours = bool(entry.pins) or entry.version is not version
            return is_ours or (found is not None and self._continues(entry, found))

    def refresh(self, folder: Entry) -> None:
        """Bring a folder's attributes up to date. If it has gone, a shell that is in it keeps the last ones.

        The exception is when the kernel would go on using its name. That is told `Stale`, once.
        """
        is_relied_on = folder.trust is not NONE
        with suppress(OSError, FormatError):
            if is_relied_on:
                self._look_again(folder)
            elif not (folder.layers or folder.is_removed):
                self.is_current(folder)
        if is_relied_on and folder.is_dropped:
            raise Stale

    def start_watching(self) -> None:
        self._trust(self.top, True, 0)
        if self.top.trust and not (self.root is self.top or self.root.is_volatile):
            with suppress(OSError, FormatError):
                self._look_again(self.root)

    def catch_up(self) -> None:
        """Take in what the store has to report, so that the next answer is as true as the disk's."""
        self.top.inside.read_events()
        self._settle(self.invalidation.urgent)

    def settle(self) -> None:
        """Look at the suspects again, and tell the kernel of those that have really changed."""
        self._settle(self.invalidation.suspects)
        while self.invalidation.outdated:
            self.invalidation.notices.put(Notice(self.invalidation.outdated.pop()))

    def _settle(self, entries: dict[Entry, None]) -> None:
        for entry in list(entries):
            try:
                if entry.trust is SUSPECT and not entry.is_new:
                    self._look_again(entry)
            except (OSError, FormatError):
                self.invalidation.distrust(entry)  # so the next request meets the error
            with self.lock:
                if entry.trust is not SUSPECT or entry.is_new or entries is self.invalidation.urgent:
                    entries.pop(entry, None)

    def _linked(self, found: Entry) -> Entry | None:
        entry = self.hard_links.entry_for(found)
        if entry and entry.is_dropped:
            with entry.file.lock if entry.file else nullcontext():
                if entry.is_dropped:
                    self.hard_links.turn(entry, found)
        return entry

    def _look_again(self, entry: Entry) -> None:
        """Most suspects are as they were, and then nothing else can have come to have their name."""
        inside = entry.dentries.changes if entry.dentries else 0
        changes = (entry.folder or entry).dentries.changes + inside
        if (entry.trust is SUSPECT or entry is self.top) and (self.is_current(entry) or entry is self.top):
            if not entry.pins:
                self._trust(entry, not entry.is_volatile, changes)
        elif entry is self.root:
            if self.top.trust < SUSPECT:
                self._look_again(self.top)
            self.lookup(self.top, self._root_name)
        else:
            self.lookup(entry.folder, entry.name, is_listed=not entry.dentries)

    def _continues(self, entry: Entry, found: Entry) -> bool:
        entry.is_volatile |= found.is_volatile
        if found.version == entry.version:
            return True
        before = entry.stat
        if not entry.store.continues(entry, found):
            return False
        if entry.dentries and entry.folder:
            entry.number = self.numbering.number(entry)
        if entry.stat != before and entry.inode and entry.trust is not NONE:
            self.invalidation.outdated.add(entry)
        return True

    def _trust(self, entry: Entry, holds: bool, changes: int) -> None:
        """`changes` is what its own count and its folder's added up to before the store was asked."""
        folder, is_settled = entry.folder or entry, True
        if holds and entry.dentries and entry.trust < SUSPECT:
            holds = entry.inside.watch(entry, self.invalidation.changed)
            with self.lock:
                entry.trust = max(entry.trust, SUSPECT) if holds and not entry.is_dropped else entry.trust
            is_settled = holds and entry.store.current(entry) is entry  # it was not watched before
        with self.lock:
            if not holds or folder.trust < SUSPECT or entry.is_dropped:
                self.invalidation.distrust(entry)
            elif entry.trust is not LOST or not entry.dentries:
                entry.trust = FRESH
                inside = entry.dentries.changes if entry.dentries else 0
                if not is_settled or changes != folder.dentries.changes + inside:
                    self.invalidation.suspect(entry)

    def _open_twin(self, entry: Entry) -> Entry:
        """Where the store ignores case, an open file is the one entry for every spelling of its name.

        A closed one is not, because the kernel would then take `mv a A` for a rename of a file to itself.
        """
        twin = None if entry.file and entry.file.users else entry.folder.dentries.open.get(folded(entry.name))
        return twin if twin and not twin.is_dropped and entry.store.is_same_entry(entry, twin) else entry
