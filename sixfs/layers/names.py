"""Shows a store's entries under the names that a codec gives them, and settles their collisions.

For example, `x.safe`, `x` and `x.slz` all want `x`. They are shown as `x`, `x (2)` and `x (3)`.
"""

import errno
import itertools
import math
import os
import re
import stat
import time
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

from formats.errors import failure
from formats.names import numbered
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.keys.policy import SAVE_WINDOW
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.layers.codecs import Claim, NameCodec
from sixfs.vfs.entries import SUSPECT, Blueprint, Entry, Refused
from sixfs.vfs.store import Changed, Layer, Store
from sixfs.views.layers import Layers

LISTING_LIFE = 1.0
"""A folder that is not watched is scanned again for unusual names after this many seconds."""
_NUMBERED = re.compile(r"(.+) \([0-9]{1,3}\)", re.DOTALL)


class _Notes:
    """What a lookup in one folder cannot guess. Each is only a hint, and is checked when it is used."""

    def __init__(self) -> None:
        self.unusual: dict[str, set[str]] = {}
        """Stored names such as `x.SAFE`, by the names that they want."""
        self.wanted: dict[str, str] = {}
        """The names behind the numbered ones of the last scan, since a long name is cut for its number."""
        self.kept: dict[str, tuple[str, float]] = {}
        """By stored name, a numbered name that stays as it is, and until when."""
        self.listed: dict[str, Claim] = {}
        """The uncontested claims of a scan, for the lookups that follow it. Only the last scan's are kept."""
        self.has_collisions = False
        self.scanned_at = -math.inf
        self.version: object = None
        self.is_watched = False
        """Whether every change since the last scan has been reported."""


class Names(Layer):
    """The one rule: the best claim gets the name, and each of the others a numbered one that nobody wants."""

    def __init__(self, inner: Store, codec: NameCodec) -> None:
        super().__init__(inner)
        self._codec = codec
        self._notes: WeakKeyDictionary[Entry, _Notes] = WeakKeyDictionary()
        self._last_scanned = _Notes()

    def scan(self, folder: Entry) -> dict[str, int]:
        notes, changes = self._notes_on(folder), folder.dentries.changes
        is_watched, version = folder.trust >= SUSPECT, folder.version
        kinds, alone, contested = dict[str, int](), dict[str, Claim](), dict[str, None]()
        for stored, kind in self.inner.scan(folder).items():
            if claim := self._learn(folder, stored, kind == stat.S_IFREG):
                if claim.shown in kinds or stored in notes.kept:
                    contested[claim.shown] = None
                kinds[claim.shown], alone[claim.shown] = kind, claim
        notes.scanned_at, notes.version, notes.is_watched = time.monotonic(), version, is_watched
        for name in contested:
            del alone[name]
            for alias, entry in self._by_shown_name(folder, notes, name).items():
                kinds[alias], notes.wanted[alias] = stat.S_IFMT(entry.stat.mode), name
        self._last_scanned.listed, self._last_scanned = {}, notes
        notes.listed = alone if changes == folder.dentries.changes else {}
        return kinds

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        notes = self._notes_on(folder)
        if is_listed and (claim := notes.listed.pop(name, None)):
            entry = self.inner.lookup(folder, claim.stored, True)
            if entry and claim.layers and stat.S_ISREG(entry.stat.mode):
                _, entry.name, entry.layers = claim
                return entry
            if entry and self._claimed(entry).name == name:
                return entry
        self._look_for_unusual_names(folder, notes)
        entry = self._by_shown_name(folder, notes, name, is_asked_for=True).get(name)
        if entry is None and (wanted := _without_number(name)):
            entry = self._by_shown_name(folder, notes, notes.wanted.get(name, wanted)).get(name)
        return entry

    def watch(self, folder: Entry, changed: Changed) -> bool:
        notes = self._notes_on(folder)
        notes.is_watched, notes.listed = False, {}
        return self.inner.watch(folder, partial(self._changed, changed))

    def holds(self, folder: Entry, name: str) -> bool:
        """No event names a numbered name, and none comes when one is no longer kept."""
        return not (_without_number(name) or self._notes_on(folder).kept) and self.inner.holds(folder, name)

    def claim(self, folder: Entry, name: str, layers: Layers, *, is_file: bool = True) -> str:
        """Choose a new entry's stored name. It must not take the place of any other, shown or hidden."""
        stored = self._encoded(folder, name, layers, is_file)
        if name not in folder.dentries.misses and self.lookup(folder, name):
            raise failure(errno.EEXIST)
        self.inner.reserve(folder, stored)
        self.touch(folder, stored)
        return stored

    def overhead(self, folder: Entry, layers: Layers) -> int:
        """Return by how many bytes a stored name is longer than the shown one."""
        return len(self._codec.encode(folder, "", layers))

    def touch(self, folder: Entry, stored: str) -> Claim | None:
        """An entry of this name may have come or gone."""
        self._notes_on(folder).listed = {}
        return self._learn(folder, stored, True)

    def claim_like(self, entry: Entry, folder: Entry, name: str) -> str:
        return self.claim(folder, name, entry.layers, is_file=entry.is_stored_as_file)

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        self.inner.make(folder, self.claim(folder, name, (), is_file=False), blueprint)

    def remove(self, entry: Entry) -> None:
        kept = self._numbers_to_keep(entry)
        self.inner.remove(entry)
        self._left(entry.folder, entry.stored, kept)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        home, left, kept = entry.folder, entry.stored, self._numbers_to_keep(entry)
        if target is None:
            self.inner.rename(entry, folder, self.claim_like(entry, folder, name), None, RENAME_NOREPLACE)
        elif target is entry:
            respelled = self._encoded(folder, name, entry.layers, entry.is_stored_as_file)
            self.inner.rename(entry, folder, respelled, None, 0)
        elif flags == RENAME_EXCHANGE:
            there, back = self._in_place_of(entry, target), self._in_place_of(target, entry)
            if (there, back) == (target.stored, entry.stored):
                self.inner.rename(entry, folder, there, target, flags)
            else:  # the four stored names all differ
                self.inner.rename(entry, folder, there, None, RENAME_NOREPLACE)
                self.inner.rename(target, home, back, None, RENAME_NOREPLACE)
            self.touch(home, back)
        elif (stored := self._in_place_of(entry, target)) == target.stored:
            self.inner.rename(entry, folder, stored, target, 0)
        else:
            self.inner.rename(entry, folder, stored, None, RENAME_NOREPLACE)
            self.inner.remove(target)
        self._left(home, left, kept)
        self.touch(folder, entry.stored)

    def _notes_on(self, folder: Entry) -> _Notes:
        notes = self._notes.get(folder) or self._notes.setdefault(folder, _Notes())
        if notes.kept:
            notes.kept = {name: kept for name, kept in notes.kept.items() if kept[1] > time.monotonic()}
        return notes

    def _look_for_unusual_names(self, folder: Entry, notes: _Notes) -> None:
        is_watched = folder.trust >= SUSPECT
        if notes.is_watched if is_watched else time.monotonic() < notes.scanned_at + LISTING_LIFE:
            return
        found = None if folder.layers or is_watched else self.inner.current(folder)
        version = found and found.version
        if not version or version != notes.version:
            with suppress(PermissionError):  # a folder may be searched but not read
                for stored, kind in self.inner.scan(folder).items():
                    self._learn(folder, stored, kind == stat.S_IFREG)
        notes.scanned_at, notes.version, notes.is_watched = time.monotonic(), version, is_watched

    def _learn(self, folder: Entry, stored: str, is_file: bool) -> Claim | None:
        claim = self._codec.decode(folder, stored, is_file)
        if claim and claim.shown != stored and stored not in self._codec.guess(folder, claim.shown):
            self._notes_on(folder).unusual.setdefault(claim.shown, set()).add(stored)
        return claim

    def _changed(self, changed: Changed, folder: Entry, stored: str | None) -> None:
        """Whoever has the name may have lost it to another claim, which its own file would not show."""
        if stored is None:
            self._last_scanned.listed = {}
            changed(folder, None)
            return
        claim = self.touch(folder, stored)
        for name in {stored, claim.shown if claim else stored}:
            known = folder.dentries.children.get(name)
            if known and known.stored != stored:
                changed(known, None)
            changed(folder, name)

    def _claimed(self, entry: Entry) -> Entry:
        """Give an entry of the inner store the name that it wants, which is empty if it is never shown."""
        claim = self._codec.decode(entry.folder, entry.stored, stat.S_ISREG(entry.stat.mode))
        _, entry.name, entry.layers = claim or ("", "", ())
        return entry

    def _claimants(self, folder: Entry, notes: _Notes, name: str, is_asked_for: bool = False) -> list[Entry]:
        """A mount point claims no name. Only a lookup that would find nothing else is told of it."""
        found, refusal = [], None
        for stored in (*self._codec.guess(folder, name), *notes.unusual.get(name, ())):
            try:
                if (entry := self.inner.lookup(folder, stored)) and self._claimed(entry).name == name:
                    found.append(entry)
            except Refused as error:
                if error.errno != errno.ELOOP:
                    raise
                refusal = error
        if refusal and is_asked_for and not found:
            raise refusal
        return found

    def _by_shown_name(
        self, folder: Entry, notes: _Notes, name: str, *, is_asked_for: bool = False
    ) -> dict[str, Entry]:
        """Return the entries that want `name`, under the names that they get."""
        found, kept = self._claimants(folder, notes, name, is_asked_for), notes.kept
        if len(found) < 2 and not kept:
            return {name: found[0]} if found else {}
        notes.has_collisions = True
        found.sort(key=lambda entry: Claim(entry.stored, name, entry.layers).rank())
        shown = {kept[entry.stored][0]: entry for entry in found if entry.stored in kept}
        aliases = (numbered(name, number) for number in itertools.count(2))
        ours = (one for one in aliases if one not in shown and notes.wanted.get(one, name) == name)
        free = itertools.chain([name], (one for one in ours if not self._claimants(folder, notes, one)))
        for entry in found:
            if entry.stored not in kept:
                shown[next(free)] = entry
        for alias, entry in shown.items():
            entry.name, entry.is_volatile = alias, entry.is_volatile or alias != name
        return shown

    def _numbers_to_keep(self, entry: Entry) -> dict[str, str]:
        """When an entry goes, those that collided with it keep their numbered names for a while.

        An editor that renames `x.txt` away expects that name to be free, and `rm -r` expects `x (2).txt` to
        be where it was listed.
        """
        folder, notes = entry.folder, self._notes_on(entry.folder)
        claim = (
            self._codec.decode(folder, entry.stored, entry.is_stored_as_file)
            if notes.has_collisions
            else None
        )
        if claim is None:
            return {}
        shown = self._by_shown_name(folder, notes, claim.shown)
        return {one.stored: alias for alias, one in shown.items() if alias != claim.shown}

    def _left(self, folder: Entry, stored: str, aliases: dict[str, str]) -> None:
        (notes := self._notes_on(folder)).listed = {}
        if aliases:
            until = time.monotonic() + SAVE_WINDOW
            notes.kept |= {other: (alias, until) for other, alias in aliases.items()}
            notes.kept.pop(stored, None)

    def _encoded(self, folder: Entry, name: str, layers: Layers, is_file: bool) -> str:
        stored = self._codec.encode(folder, name, layers)
        if self._codec.decode(folder, stored, is_file) != (stored, name, layers) or stored == KEY_FOLDER:
            raise Refused(errno.EPERM, f"the name {name} belongs to another kind of file")
        return stored

    def _in_place_of(self, entry: Entry, target: Entry) -> str:
        if entry.layers == target.layers:
            return target.stored
        return self._encoded(target.folder, target.name, entry.layers, entry.is_stored_as_file)


def _without_number(name: str) -> str | None:
    """Return `x.txt` for `x (2).txt`."""
    if " (" not in name:
        return None
    stem, extension = os.path.splitext(name)
    match = _NUMBERED.fullmatch(stem)
    return match[1] + extension if match else None
