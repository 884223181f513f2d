"""Shows a store's entries under the names that a codec gives them, and settles their collisions.

For example, `x.safe`, `x` and `x.slz` all want `x`. They are shown as `x`, `x (2)` and `x (3)`.
"""

import errno
import itertools
import os
import re
import stat
import time
from functools import partial
from weakref import WeakKeyDictionary

from formats.errors import failure
from formats.names import numbered
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.keys.policy import SAVE_WINDOW
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.tokens import Tag
from sixfs.layers.codecs import Claim, NameCodec
from sixfs.layers.name_index import NameIndex
from sixfs.vfs.entries import SUSPECT, Blueprint, Entry, Refused
from sixfs.vfs.store import Changed, Layer, Store
from sixfs.views.layers import Layers

LISTING_LIFE = 1.0
"""A folder that is not watched is scanned again for unusual names after this many seconds."""
PATIENCE = 10
"""Or after this many times as long as its last scan took."""
_NUMBERED = re.compile(r"(.+) \([0-9]{1,3}\)", re.DOTALL)


class Names(Layer):
    """The one rule: the best claim gets the name, and each of the others a numbered one that nobody wants."""

    def __init__(self, inner: Store, codec: NameCodec) -> None:
        super().__init__(inner)
        self._codec = codec
        self._notes: WeakKeyDictionary[Entry, NameIndex] = WeakKeyDictionary()
        self._last_scanned = NameIndex()

    def scan(self, folder: Entry) -> dict[str, int]:
        notes, changes = self._notes_on(folder), folder.dentries.changes
        kinds, alone, contested = dict[str, int](), dict[str, Claim](), dict[str, None]()
        for claim, kind in self._index(folder, notes, folder.version):
            if claim.shown in kinds or claim.stored in notes.kept:
                contested[claim.shown] = None
            kinds[claim.shown], alone[claim.shown] = kind, claim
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
                _, entry.name, entry.layers, entry.meaning = claim
                return entry
            if entry and self._claimed(entry).name == name:
                return entry
        self._look_for_unusual_names(folder, notes)
        entry = self._by_shown_name(folder, notes, name, is_asked_for=True).get(name)
        if entry is None and not (notes.is_watched or self._codec.is_guessable):
            self._look_for_unusual_names(folder, notes, is_missed=True)
            entry = self._by_shown_name(folder, notes, name).get(name)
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

    def claim(
        self, folder: Entry, name: str, layers: Layers, tag: Tag | None, *, is_file: bool = True
    ) -> str:
        """Choose a new entry's stored name. It must not take the place of any other, shown or hidden."""
        stored = self._encoded(folder, name, layers, tag, is_file)
        if name not in folder.dentries.misses and self.lookup(folder, name):
            raise failure(errno.EEXIST)
        self.inner.reserve(folder, stored)
        self.touch(folder, stored)
        return stored

    def name_max(self, folder: Entry) -> int:
        return self._codec.name_max(self.capabilities(folder).name_max)

    def touch(self, folder: Entry, stored: str) -> Claim | None:
        """An entry of this name may have come or gone."""
        (notes := self._notes_on(folder)).listed = {}
        claim = self._codec.decode(folder, stored, True)
        if claim and self._is_unusual(folder, claim):
            notes.add(claim.shown, stored)
            if claim.meaning and not claim.meaning.token:  # it may be a folder
                notes.add(stored, stored)
        return claim

    def forget(self) -> None:
        """The codec may read any name otherwise from now on."""
        self._notes, self._last_scanned.listed = WeakKeyDictionary(), {}

    def claim_like(self, entry: Entry, folder: Entry, name: str) -> str:
        return self.claim(folder, name, entry.layers, _tag(entry), is_file=entry.is_stored_as_file)

    def name(self, entry: Entry) -> None:
        """Tell an entry what its stored name means, once that has changed."""
        claim = self._codec.decode(entry.folder, entry.stored, entry.is_stored_as_file)
        entry.meaning = claim and claim.meaning

    def link(self, entry: Entry, folder: Entry, name: str) -> None:
        self.inner.link(entry, folder, stored := self.claim_like(entry, folder, name))
        self.touch(folder, stored)

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        self.inner.make(folder, stored := self.claim(folder, name, (), None, is_file=False), blueprint)
        self.touch(folder, stored)

    def remove(self, entry: Entry) -> None:
        kept = self._numbers_to_keep(entry)
        self.inner.remove(entry)
        self._left(entry.folder, entry.stored, kept)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        home, left, kept = entry.folder, entry.stored, self._numbers_to_keep(entry)
        if target is None:
            self.inner.rename(entry, folder, self.claim_like(entry, folder, name), None, RENAME_NOREPLACE)
        elif target is entry:
            respelled = self._encoded(folder, name, entry.layers, _tag(entry), entry.is_stored_as_file)
            self.inner.rename(entry, folder, respelled, None, 0)
        elif flags == RENAME_EXCHANGE:
            there, back = self._in_place_of(entry, target), self._in_place_of(target, entry)
            if (there, back) == (target.stored, entry.stored):
                self.inner.rename(entry, folder, there, target, flags)
            else:  # the four stored names all differ
                self.inner.rename(entry, folder, there, None, RENAME_NOREPLACE)
                self.inner.rename(target, home, back, None, RENAME_NOREPLACE)
            self.touch(home, back)
            self.name(target)
        elif (stored := self._in_place_of(entry, target)) == target.stored:
            self.inner.rename(entry, folder, stored, target, 0)
        else:
            self._replace(entry, stored, target)
        self._left(home, left, kept)
        self.touch(folder, entry.stored)
        self.name(entry)

    def _replace(self, entry: Entry, stored: str, target: Entry) -> None:
        """It takes two steps. A crash between them leaves both files, or loses only an empty folder."""
        folder = target.folder
        if target.meaning and target.meaning.token:  # the newcomer's id may rank behind another's
            for alias, other in self._by_shown_name(folder, self._notes_on(folder), target.name).items():
                if (
                    other.meaning
                    and not other.meaning.foreign
                    and other.stored not in (target.stored, entry.stored)
                ):
                    apart = self._encoded(folder, alias, other.layers, _tag(other), other.is_stored_as_file)
                    self.inner.rename(other, folder, apart, None, RENAME_NOREPLACE)
                    self.touch(folder, apart)
        if is_folder := not target.is_stored_as_file and stat.S_ISDIR(target.stat.mode):
            self.inner.remove(target)
        self.inner.rename(entry, folder, stored, None, RENAME_NOREPLACE)
        if not is_folder:
            self.inner.remove(target)

    def _notes_on(self, folder: Entry) -> NameIndex:
        notes = self._notes.get(folder) or self._notes.setdefault(folder, NameIndex())
        if notes.kept:
            notes.kept = {name: kept for name, kept in notes.kept.items() if kept[1] > time.monotonic()}
        return notes

    def _look_for_unusual_names(self, folder: Entry, notes: NameIndex, *, is_missed: bool = False) -> None:
        """A folder's version may not show a change, so one that `is_missed` is looked for all the same."""
        is_watched = folder.trust >= SUSPECT
        if is_watched and notes.is_watched and not notes.is_overgrown:
            return
        if not is_watched and time.monotonic() < notes.scanned_at + notes.life:
            return
        found = None if folder.layers or is_watched else self.inner.current(folder)
        version = found and found.version
        if version and version == notes.version and not is_missed:
            if self._codec.is_guessable:
                notes.scanned_at = time.monotonic()
            return
        try:
            self._index(folder, notes, version)
        except PermissionError:  # a folder may be searched but not read
            if not (self._codec.is_guessable or notes.life):
                raise
            notes.scanned_at, notes.life, notes.is_watched = time.monotonic(), LISTING_LIFE, is_watched

    def _index(self, folder: Entry, notes: NameIndex, version: object) -> list[tuple[Claim, int]]:
        is_watched, started, added, found = (
            folder.trust >= SUSPECT,
            time.monotonic(),
            notes.start_scan(),
            None,
        )
        try:
            decode, kinds = self._codec.decode, self.inner.scan(folder)
            decoded = ((decode(folder, stored, kind == stat.S_IFREG), kind) for stored, kind in kinds.items())
            claims = [(claim, kind) for claim, kind in decoded if claim]
            found = [(claim.shown, claim.stored) for claim, _ in claims if self._is_unusual(folder, claim)]
        finally:
            notes.end_scan(added, found)
        notes.scanned_at, notes.version, notes.is_watched = time.monotonic(), version, is_watched
        notes.life = max(LISTING_LIFE, PATIENCE * (notes.scanned_at - started))
        return claims

    def _is_unusual(self, folder: Entry, claim: Claim) -> bool:
        return claim.stored not in self._codec.guess(folder, claim.shown)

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
        _, entry.name, entry.layers, entry.meaning = claim or ("", "", (), None)
        return entry

    def _claimants(
        self, folder: Entry, notes: NameIndex, name: str, is_asked_for: bool = False
    ) -> list[Entry]:
        """A mount point claims no name. Only a lookup that would find nothing else is told of it."""
        found, gone, refusal, growth = [], [], None, notes.growth
        known = folder.dentries.children.get(name)  # a scan can miss a file that is being replaced
        tried = *self._codec.guess(folder, name), *notes.unusual.get(name, ())
        for stored in (
            (*tried, known.stored) if known and known.meaning and known.stored not in tried else tried
        ):
            try:
                if (entry := self.inner.lookup(folder, stored)) and self._claimed(entry).name == name:
                    found.append(entry)
                else:
                    gone.append(stored)
            except Refused as error:
                if error.errno != errno.ELOOP:
                    raise
                refusal = error
        if gone and name in notes.unusual and self.capabilities(folder).has_true_inodes:
            notes.discard(name, gone, growth)
        if refusal and is_asked_for and not found:
            raise refusal
        return found

    def _by_shown_name(
        self, folder: Entry, notes: NameIndex, name: str, *, is_asked_for: bool = False
    ) -> dict[str, Entry]:
        """Return the entries that want `name`, under the names that they get."""
        found, kept = self._claimants(folder, notes, name, is_asked_for), notes.kept
        if len(found) < 2 and not kept:
            return {name: found[0]} if found else {}
        notes.has_collisions = True
        found.sort(key=lambda entry: Claim(entry.stored, name, entry.layers, entry.meaning).rank())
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

    def _encoded(self, folder: Entry, name: str, layers: Layers, tag: Tag | None, is_file: bool) -> str:
        stored = self._codec.encode(folder, name, layers, tag)
        if (self._codec.decode(folder, stored, is_file) or ())[:3] != (
            stored,
            name,
            layers,
        ) or stored == KEY_FOLDER:
            raise Refused(errno.EPERM, f"the name {name} belongs to another kind of file")
        return stored

    def _in_place_of(self, entry: Entry, target: Entry) -> str:
        is_hidden = not self._codec.is_guessable or (target.meaning and target.meaning.token)
        if entry.layers == target.layers and not is_hidden:
            return target.stored
        return self._encoded(target.folder, target.name, entry.layers, _tag(entry), entry.is_stored_as_file)


def _tag(entry: Entry) -> Tag | None:
    return entry.meaning.tag if entry.meaning else None


def _without_number(name: str) -> str | None:
    """Return `x.txt` for `x (2).txt`."""
    if " (" not in name:
        return None
    stem, extension = os.path.splitext(name)
    match = _NUMBERED.fullmatch(stem)
    return match[1] + extension if match else None
