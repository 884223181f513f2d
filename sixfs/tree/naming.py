"""Which names on disk are shown in a mirrored folder, and as what."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from formats.output import TEMPORARY_NAME
from formats.safe.journal import JOURNAL_NAME
from sixfs.tree.kinds import KINDS, SAFE, SLZ
from sixfs.tree.nested import Layers, peeled
from sixfs.tree.nodes import Refused

LAYERED_NAMES_LIFE = 1.0

_DROPPED_SUFFIXES = [
    "".join(letters)
    for kind in KINDS
    if not kind.is_folder
    for letters in itertools.product(*(dict.fromkeys((letter, letter.upper())) for letter in kind.suffix))
]


class Claim(NamedTuple):
    """A name on disk that wants a name in the mount."""

    stored: str
    shown: str
    layers: Layers

    def rank(self) -> tuple[int, str]:
        """SAFE, then plain, then slz; a suffix in lower case before any other."""
        outer = self.layers[0] if self.layers else None
        return 0 if outer is SAFE else 2 if outer is SLZ else 1, self.stored.swapcase()


def is_private(stored: str) -> bool:
    """Whether it is one of sixfs's own journals and temporary files."""
    return stored.startswith(".sixfs-") and bool(
        TEMPORARY_NAME.fullmatch(stored) or JOURNAL_NAME.fullmatch(stored)
    )


class Naming:
    """A lookup tries the few names that could be meant, so its cost does not grow with the folder."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._layered: dict[str, list[str]] = {}
        self._layered_until = 0.0

    def claim(self, stored: str, mode: int) -> Claim | None:
        if is_private(stored):
            return None
        return Claim(stored, *peeled(stored, self._depth if stat.S_ISREG(mode) else 0))

    def candidates(self, shown: str, dir_fd: int) -> Iterator[str]:
        """Every name on disk that might want `shown`."""
        yield from (shown + suffix for suffix in _DROPPED_SUFFIXES)
        yield shown
        if self._depth > 1:
            yield from self._layered_names(dir_fd).get(shown, ())

    def new_claim(self, shown: str, mode: int, layers: Layers = (), suffix: str = "") -> Claim:
        """For an entry that the mount is about to call `shown`."""
        claim = Claim(shown + suffix, shown, layers)
        if Naming.claim(self, claim.stored, mode) != claim:
            raise Refused(errno.EPERM, f"the name {shown} belongs to another kind of file")
        return claim

    def admit(self, stored: str) -> None:
        """The mount itself has put something under this name."""
        if len(peeled(stored, self._depth)[1]) > 1:
            self._layered_until = 0.0

    def dismiss(self, stored: str) -> None:
        """The mount itself has taken this name away."""
        return

    def _layered_names(self, dir_fd: int) -> dict[str, list[str]]:
        """Names that lose several suffixes are too many to try, so they come from a recent listing."""
        if time.monotonic() > self._layered_until:
            self._layered = {}
            for stored in os.listdir(dir_fd):
                shown, _ = peeled(stored, self._depth)
                if "." in stored[len(shown) + 1 :]:
                    self._layered.setdefault(shown, []).append(stored)
            self._layered_until = time.monotonic() + LAYERED_NAMES_LIFE
        return self._layered


class Narrowed(Naming):
    """Shows one file, whatever its name says it is, and what is created beside it through the mount."""

    def __init__(self, depth: int, subject: Claim, companions: list[str]) -> None:
        super().__init__(depth)
        self._subject = subject
        self._admitted = set(companions)

    def claim(self, stored: str, mode: int) -> Claim | None:
        if stored == self._subject.stored and stat.S_ISREG(mode):
            return self._subject
        return super().claim(stored, mode) if stored in self._admitted else None

    def candidates(self, shown: str, dir_fd: int) -> Iterator[str]:
        if shown == self._subject.shown:
            yield self._subject.stored
        for stored in (shown + SAFE.suffix, shown):
            if stored in self._admitted and stored != self._subject.stored:
                yield stored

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
