"""Translates between a stored name and a shown one: `notes.txt.safe` is shown as `notes.txt`."""

from typing import Any, NamedTuple, Protocol

from formats.storage.leftovers import is_private
from sixfs.keys.vault.naming import Meaning
from sixfs.keys.vault.tokens import Tag
from sixfs.vfs.entries import Entry
from sixfs.views.kinds import KINDS, SAFE, SLZ
from sixfs.views.layers import Layers, peeled

_DROPPED = tuple(kind.suffix for kind in KINDS if not kind.is_folder)


class Claim(NamedTuple):
    """An entry's stored name, the name that it wants in the mount, and the formats that wrap its content."""

    stored: str
    shown: str
    layers: Layers
    meaning: Meaning | None = None

    def rank(self) -> tuple[Any, ...]:
        """In a collision the lowest rank wins: SAFE, then plain, then .slz, and a lower-case suffix first."""
        if self.meaning:
            return self.meaning.rank(self.stored)
        outer = self.layers[0] if self.layers else None
        return 0 if outer is SAFE else 2 if outer is SLZ else 1, self.stored.swapcase()


class NameCodec(Protocol):
    @property
    def is_guessable(self) -> bool:
        """Whether a stored name follows from the shown one. If not, only a scan finds it."""

    def name_max(self, limit: int) -> int:
        """The longest name that a document can be shown under, on a disk with this limit."""

    def decode(self, folder: Entry, stored: str, is_file: bool) -> Claim | None:
        """The result is None for a name that is never shown."""

    def encode(self, folder: Entry, shown: str, layers: Layers, tag: Tag | None = None) -> str:
        """Return the stored name of a new entry. It counts only if it decodes to what was asked for."""

    def guess(self, folder: Entry, shown: str) -> list[str]:
        """Return the stored names that a lookup tries. Any other that wants `shown` is known from a scan."""


class Suffixes:
    """A file loses the suffix of each format that is decoded, down to `depth` of them."""

    is_guessable = True

    def __init__(self, depth: int, *, only_safe: bool = False) -> None:
        """With `only_safe`, a file that is not a SAFE file is never decoded, whatever its name."""
        self._depth, self._only_safe = depth, only_safe

    def name_max(self, limit: int) -> int:
        return limit - len(SAFE.suffix)

    def decode(self, folder: Entry, stored: str, is_file: bool) -> Claim | None:
        if stored.startswith(".") and is_private(stored):
            return None
        shown, layers = peeled(stored, self._depth if is_file else 0)
        if self._only_safe and layers and layers[0] is not SAFE:
            return Claim(stored, stored, ())
        return Claim(stored, shown, layers)

    def encode(self, folder: Entry, shown: str, layers: Layers, tag: Tag | None = None) -> str:
        return shown + "".join([kind.suffix for kind in reversed(layers) if not kind.is_folder])

    def guess(self, folder: Entry, shown: str) -> list[str]:
        return [shown, *map(shown.__add__, _DROPPED)]


class ByMagic:
    """For the mount of one file, whose magic bytes say what it is. Other names are left to `codec`."""

    is_guessable = True

    def __init__(self, codec: NameCodec, claim: Claim) -> None:
        self._codec, self._claim = codec, claim

    def name_max(self, limit: int) -> int:
        return self._codec.name_max(limit)

    def decode(self, folder: Entry, stored: str, is_file: bool) -> Claim | None:
        is_mounted = is_file and not folder.folder and stored == self._claim.stored
        return self._claim if is_mounted else self._codec.decode(folder, stored, is_file)

    def encode(self, folder: Entry, shown: str, layers: Layers, tag: Tag | None = None) -> str:
        is_mounted = not folder.folder and (shown, layers) == self._claim[1:3]
        return self._claim.stored if is_mounted else self._codec.encode(folder, shown, layers, tag)

    def guess(self, folder: Entry, shown: str) -> list[str]:
        guesses = self._codec.guess(folder, shown)
        is_mounted = not folder.folder and shown == self._claim.shown
        return list(dict.fromkeys([self._claim.stored, *guesses])) if is_mounted else guesses
