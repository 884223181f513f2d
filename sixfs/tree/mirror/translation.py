"""Translates between names on disk and names in the mount: `notes.txt.safe` is shown as `notes.txt`."""

import errno
import os
import re
import stat
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from formats.safe.editing.journal import JOURNAL_NAME
from formats.storage.leftovers import HIDDEN_NAME
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.tree.nodes import Refused
from sixfs.tree.views.kinds import KINDS, SAFE, SLZ
from sixfs.tree.views.layers import Layers, peeled

LISTING_LIFE = 1.0

_DROPPED = tuple(kind.suffix for kind in KINDS if not kind.is_folder)
_PRIVATE = re.compile(f"{HIDDEN_NAME.pattern}|{JOURNAL_NAME.pattern}")
_ENDS_IN_DROPPED = re.compile(f"({'|'.join(map(re.escape, _DROPPED))})\\Z", re.IGNORECASE)


class Claim(NamedTuple):
    """An entry's name on disk, the name that it wants in the mount, and the formats that wrap its content.

    Two claims to one name in the mount are a collision.
    """

    stored: str
    shown: str
    layers: Layers

    def rank(self) -> tuple[int, str]:
        """In a collision the lowest rank wins: SAFE, then plain, then .slz, and a lower-case suffix first."""
        outer = self.layers[0] if self.layers else None
        return 0 if outer is SAFE else 2 if outer is SLZ else 1, self.stored.swapcase()


def is_private(stored: str) -> bool:
    """Whether it is one of sixfs's own journals, temporary files and lock files."""
    return bool(_PRIVATE.fullmatch(stored))


def private_names(listing: Iterable[str]) -> list[str]:
    return list(filter(_PRIVATE.fullmatch, listing))


class Translator:
    """Translates the names of one folder.

    A lookup of `x` tries only `x`, `x.safe` and `x.slz` on disk, so its cost does not grow with the folder.
    Unusual names, such as `x.SAFE` or `x.slz.safe`, are known from a recent listing.
    """

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._unusual: dict[str, set[str]] = {}
        self._listed_at = -LISTING_LIFE
        self._listed_ctime_ns = 0

    def claim(self, stored: str, mode: int) -> Claim | None:
        return self._by_name(stored, mode)

    def candidates(self, shown: str, dir_fd: int) -> list[str]:
        """Every name on disk that might want `shown`."""
        if time.monotonic() > self._listed_at + LISTING_LIFE:
            self._look_again(dir_fd)
        return [shown, *[shown + suffix for suffix in _DROPPED], *self._unusual.get(shown, ())]

    def learn(self, listing: Iterable[str]) -> None:
        self._unusual = {}
        usual = _DROPPED if self._depth <= 1 else ()
        for stored in listing:
            if not stored.endswith(usual):
                self.admit(stored)

    def new_claim(self, shown: str, mode: int, layers: Layers = (), suffix: str = "") -> Claim:
        """Return the claim of a new entry that will be called `shown`, unless it would be shown otherwise."""
        claim = Claim(shown + suffix, shown, layers)
        if self._by_name(claim.stored, mode) != claim or claim.stored == KEY_FOLDER:
            raise Refused(errno.EPERM, f"the name {shown} belongs to another kind of file")
        return claim

    def admit(self, stored: str) -> None:
        """Note that an entry has this name on disk now."""
        found = _ENDS_IN_DROPPED.search(stored)
        if found and (self._depth > 1 or not found[1].islower()):
            shown = peeled(stored, self._depth)[0]
            if shown != stored and not (found[1].islower() and shown + found[1] == stored):
                self._unusual.setdefault(shown, set()).add(stored)

    def dismiss(self, stored: str) -> None:
        """Note that the mount has deleted or renamed the entry of this name."""
        return

    def _by_name(self, stored: str, mode: int) -> Claim | None:
        if is_private(stored):
            return None
        return Claim(stored, *peeled(stored, self._depth if stat.S_ISREG(mode) else 0))

    def _look_again(self, dir_fd: int) -> None:
        ctime_ns = os.fstat(dir_fd).st_ctime_ns
        if ctime_ns != self._listed_ctime_ns:
            with suppress(OSError):  # a folder may be searched but not read
                self.learn(os.listdir(dir_fd))
        self._listed_at, self._listed_ctime_ns = time.monotonic(), ctime_ns


class SafeOnlyTranslator(Translator):
    """For a vault, where a file that is not a SAFE file is never decoded, whatever its name."""

    def __init__(self, depth: int, hidden: frozenset[str] = frozenset()) -> None:
        super().__init__(depth)
        self._hidden = hidden

    def _by_name(self, stored: str, mode: int) -> Claim | None:
        claim = None if stored in self._hidden else super()._by_name(stored, mode)
        return Claim(stored, stored, ()) if claim and claim.layers[:1] != (SAFE,) else claim


class SingleFileTranslator(Translator):
    """For the mount of a single file, which is the `subject`.

    It shows that file, its side files, and what is created beside it through the mount. All else is hidden.
    """

    def __init__(self, depth: int, subject: Claim, side_files: list[str]) -> None:
        super().__init__(depth)
        self._subject = subject
        self._admitted = set(side_files)

    def claim(self, stored: str, mode: int) -> Claim | None:
        if stored == self._subject.stored and stat.S_ISREG(mode):
            return self._subject
        return super().claim(stored, mode) if stored in self._admitted else None

    def candidates(self, shown: str, dir_fd: int) -> list[str]:
        subject = {self._subject.stored} if shown == self._subject.shown else set()
        return list(subject | self._admitted & {shown, shown + SAFE.suffix})

    def learn(self, listing: Iterable[str]) -> None:
        return

    def new_claim(self, shown: str, mode: int, layers: Layers = (), suffix: str = "") -> Claim:
        if (shown, layers) == self._subject[1:]:
            return self._subject
        if shown + suffix == self._subject.stored:
            raise Refused(errno.EEXIST, f"{self._subject.stored} is the mounted file's name on disk")
        return super().new_claim(shown, mode, layers, suffix)

    def admit(self, stored: str) -> None:
        self._admitted.add(stored)

    def dismiss(self, stored: str) -> None:
        self._admitted.discard(stored)
