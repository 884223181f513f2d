"""The inode numbers of entries on disk.

An entry's natural number comes from its identity on the disk or, where the filesystem has no true inodes,
from its folder's number and its name. A save or a rename can change either. The entry then keeps the number
that it had: in a note on the file if it can have one, and otherwise in memory and in a `NumberRecord`.
"""

import os
import stat
import struct
from typing import NamedTuple

from formats.storage.identity import identity, read_note, write_note
from sixfs.tree.inode_numbers import derived, in_range
from sixfs.tree.mirror.number_record import NumberRecord

MOST_KEPT = 100_000

_NOTE = struct.Struct(">QQ")  # the natural number, so that a copy of the note is void, and the kept one


class Scope(NamedTuple):
    """What the numbers of one folder's entries are derived from."""

    folder: int
    volume: int | None
    """Stands for the folder's filesystem. It is None if that has no true inodes."""

    def goes_by_name(self, status: os.stat_result) -> bool:
        """The names of a hard-linked file are separate entries in the mount, so they need a number each."""
        return self.volume is None or (status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode))


class Numbering:
    """Its caller holds the mirror's lock."""

    def __init__(self) -> None:
        self._kept: dict[int, int] = {}  # by natural number
        self._holders: dict[int, int] = {}  # the reverse
        self._record: NumberRecord | None = None

    def resume(self, record: NumberRecord) -> None:
        self._record = record
        for natural, number in record.kept.items():
            self._keep(natural, in_range(number))

    def finish(self) -> None:
        if self._record:
            self._record.replace(self._kept)

    def number(self, scope: Scope, name: str, status: os.stat_result, fd: int, path: str = "") -> int:
        """The entry is `path` in the folder `fd`. With no `path`, `fd` is the file itself."""
        natural = _natural(scope, name, status, fd, path)
        if natural in self._kept:
            return self._kept[natural]
        if stat.S_ISREG(status.st_mode) and not scope.goes_by_name(status):
            note = read_note(fd, path)
            if len(note) == _NOTE.size and _NOTE.unpack(note)[0] == natural:
                return in_range(_NOTE.unpack(note)[1])
        number = natural
        while number in self._holders:  # an entry that had this name took the number along
            number = derived(number, b"/")
        if number != natural:
            self._keep(natural, number)
        return number

    def saved(self, number: int, scope: Scope, fd: int, name: str, status: os.stat_result) -> bool:
        """Let the file `fd` keep `number` after a save. Return whether that changed its status."""
        natural = _natural(scope, name, status, fd, "")
        note = _NOTE.pack(natural, number)
        if natural != number and not scope.goes_by_name(status) and write_note(fd, note):
            return True
        self._keep(natural, number)
        return False

    def renamed(self, number: int, scope: Scope, name: str, status: os.stat_result) -> None:
        if scope.goes_by_name(status):
            self._keep(derived(scope.folder, os.fsencode(name)), number)

    def removed(self, number: int) -> None:
        if natural := self._holders.pop(number, None):
            del self._kept[natural]

    def _keep(self, natural: int, number: int) -> None:
        self.removed(number)
        self.removed(self._kept.get(natural, 0))
        if natural != number:
            self._kept[natural], self._holders[number] = number, natural
        if len(self._kept) > MOST_KEPT:
            self.removed(next(iter(self._holders)))


def _natural(scope: Scope, name: str, status: os.stat_result, fd: int, path: str) -> int:
    if scope.volume is None or scope.goes_by_name(status):
        return derived(scope.folder, os.fsencode(name))
    return derived(scope.volume, b"/" + identity(fd, path, status))
