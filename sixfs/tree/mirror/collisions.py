"""Name collisions: which entry on disk a name in the mount stands for, when several want it.

For example, `x.safe`, `x` and `x.slz` all want `x`. They are shown as `x`, `x (2)` and `x (3)`.
"""

import itertools
import os
import re
import time
from collections.abc import Callable, Mapping

from formats.names import numbered
from sixfs.keys.policy import SAVE_WINDOW
from sixfs.tree.mirror.loops import MountPointMet
from sixfs.tree.mirror.translation import Claim, Translator

Found = tuple[Claim, os.stat_result]

_NUMBERED = re.compile(r"(.+) \([0-9]{1,3}\)", re.DOTALL)


class Collisions:
    """Resolves one folder's names. All is read from the disk each time, except what `keep_numbers` kept."""

    def __init__(
        self, translator: Translator, status_of: Callable[[int, str], os.stat_result | None]
    ) -> None:
        self.translator = translator
        self._status_of = status_of
        self._kept: dict[str, tuple[str, float]] = {}  # by name on disk: the numbered name, and until when
        self._uncontested: str | None = None  # the name last looked for, if at most one entry wanted it

    def resolve(self, dir_fd: int, name: str) -> Found | None:
        if self._kept:
            self._kept = {key: kept for key, kept in self._kept.items() if kept[1] > time.monotonic()}
        for found in self._claimants(dir_fd, name, is_asked_for=True):
            if found[0].stored not in self._kept:
                return found
        if " (" not in name:
            return None
        stem, extension = os.path.splitext(name)
        match = _NUMBERED.fullmatch(stem)
        return self._numbered(dir_fd, match[1] + extension).get(name) if match else None

    def shown_names(self, dir_fd: int, modes: Mapping[str, int]) -> dict[str, Claim | None]:
        """Each name comes with its claim if there is no other, and else has to be resolved."""
        names: dict[str, Claim | None] = {}
        for stored, mode in modes.items():
            if claim := self.translator.claim(stored, mode):
                names[claim.shown] = None if claim.shown in names or stored in self._kept else claim
        contested = [name for name, claim in names.items() if claim is None]
        return names | {alias: None for name in contested for alias in self._numbered(dir_fd, name)}

    def keep_numbers(self, dir_fd: int, name: str) -> None:
        """Keep the numbered names as they are for a while. Call this before an entry that wants `name` goes.

        An editor that renames `x.txt` away expects that name to be free, and `rm -r` expects `x (2).txt` to
        be where it was listed. The caller has just resolved the entry's name.
        """
        if name == self._uncontested and not self._kept:
            return
        for alias, (claim, _) in self._numbered(dir_fd, name).items():
            self._kept[claim.stored] = alias, time.monotonic() + SAVE_WINDOW

    def forget(self, stored: str) -> None:
        self._kept.pop(stored, None)

    def _claimants(self, dir_fd: int, name: str, *, is_asked_for: bool = False) -> list[Found]:
        """A mount point claims no name. Only a lookup that would find nothing else is told of it."""
        found, refusal = [], None
        for stored in self.translator.candidates(name, dir_fd):
            try:
                status = self._status_of(dir_fd, stored)
            except MountPointMet as error:
                status, refusal = None, error
            if status and (claim := self.translator.claim(stored, status.st_mode)) and claim.shown == name:
                found.append((claim, status))
        if refusal and is_asked_for and not found:
            raise refusal
        self._uncontested = name if len(found) < 2 else None
        return found if len(found) < 2 else sorted(found, key=lambda pair: pair[0].rank())

    def _numbered(self, dir_fd: int, name: str) -> dict[str, Found]:
        found = self._claimants(dir_fd, name)
        kept = self._kept
        if len(found) < 2 and not kept:
            return {}
        aliases = {kept[f[0].stored][0]: f for f in found if f[0].stored in kept}
        free = (
            alias
            for number in itertools.count(2)
            if (alias := numbered(name, number)) not in aliases and not self._claimants(dir_fd, alias)
        )
        return aliases | {next(free): f for f in [f for f in found if f[0].stored not in kept][1:]}
