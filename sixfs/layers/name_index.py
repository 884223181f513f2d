"""What a lookup in one folder cannot guess. Each is only a hint, and is checked when it is used."""

import math
import threading

from sixfs.layers.codecs import Claim

SLACK = 1000
"""Names that have gone linger. So the index is made anew once it has gained this many, and grown fivefold."""

_lock = threading.Lock()  # guards `unusual`, `touched` and `growth` of every folder


class NameIndex:
    __slots__ = (
        *("unusual", "touched", "growth", "grown_from", "size", "wanted", "kept", "listed"),
        *("has_collisions", "scanned_at", "life", "version", "is_watched"),
    )

    def __init__(self) -> None:
        self.unusual: dict[str, tuple[str, ...]] = {}
        """Stored names such as `x.SAFE`, or every one that is hidden, by the names that they want."""
        self.touched: list[list[tuple[str, str]]] = []
        """For each scan that is under way, what has been added meanwhile."""
        self.growth = self.grown_from = self.size = 0
        """The count of names added, that count at the last scan, and how many that scan found."""
        self.wanted: dict[str, str] = {}
        """The names behind the numbered ones of the last scan, since a long name is cut for its number."""
        self.kept: dict[str, tuple[str, float]] = {}
        """By stored name, a numbered name that stays as it is, and until when."""
        self.listed: dict[str, Claim] = {}
        """The uncontested claims of a scan, for the lookups that follow it. Only the last scan's are kept."""
        self.has_collisions = False
        self.scanned_at, self.life = -math.inf, 0.0
        self.version: object = None
        self.is_watched = False
        """Whether every change since the last scan has been reported."""

    def add(self, shown: str, stored: str) -> None:
        with _lock:
            _add(self.unusual, shown, stored)
            self.growth += 1
            for added in self.touched:
                added.append((shown, stored))

    def discard(self, shown: str, gone: list[str], growth: int) -> None:
        """A lookup has not found these. `growth` is from before it, since one may have come meanwhile."""
        with _lock:
            if growth != self.growth:
                return
            if left := tuple(one for one in self.unusual.get(shown, ()) if one not in gone):
                self.unusual[shown] = left
            else:
                self.unusual.pop(shown, None)

    @property
    def is_overgrown(self) -> bool:
        return self.growth - self.grown_from > SLACK + 4 * self.size

    def start_scan(self) -> list[tuple[str, str]]:
        with _lock:
            self.touched.append(added := list[tuple[str, str]]())
        return added

    def end_scan(self, added: list[tuple[str, str]], found: list[tuple[str, str]] | None) -> None:
        """With nothing `found`, the scan has failed."""
        unusual: dict[str, tuple[str, ...]] = {}
        for shown, stored in found or ():
            _add(unusual, shown, stored)
        with _lock:
            self.touched = [one for one in self.touched if one is not added]
            if found is not None:
                for shown, stored in added:
                    _add(unusual, shown, stored)
                self.unusual, self.grown_from, self.size = unusual, self.growth, len(unusual)


def _add(unusual: dict[str, tuple[str, ...]], shown: str, stored: str) -> None:
    if stored not in (known := unusual.get(shown, ())):
        unusual[shown] = (*known, stored)
