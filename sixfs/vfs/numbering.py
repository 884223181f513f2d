"""Inode numbers that are worked out and not dealt out, so that they are the same in every mount.

An entry's natural number is its key or, if the store has none, comes from its folder's number and its name.
A save or a rename can change either. The entry then keeps the number that it had, by a note that its store
leaves on the file, or else by the table here.
"""

import os
import threading
from hashlib import blake2b

from sixfs.vfs.entries import Entry
from sixfs.vfs.number_record import NumberRecord

LOWEST = 1 << 52
"""Numbers have 53 bits, which JavaScript keeps exactly. Those below are for entries that do not last."""
MOST_KEPT = 100_000
_HASH = blake2b(digest_size=8)


def derived(number: int, key: bytes) -> int:
    """Return the number of what `key` stands for below `number`, such as a name in a folder."""
    hash = _HASH.copy()  # which is quicker than to set one up
    hash.update(number.to_bytes(8) + key)
    return LOWEST | int.from_bytes(hash.digest()) % LOWEST


def in_range(number: int) -> int:
    return LOWEST | number % LOWEST


def _natural(entry: Entry) -> int:
    return entry.key or derived(entry.folder.number, os.fsencode(entry.stored))


class Numbering:
    """The numbers that entries have kept through a rename or a save."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # guards the two tables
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

    def number(self, entry: Entry) -> int:
        number = natural = _natural(entry)
        with self._lock:
            if natural in self._kept:
                return self._kept[natural]
            while number in self._holders:  # an entry that had this name took the number along
                number = derived(number, b"/")
            if number != natural:
                self._keep(natural, number)
        return number

    def keep(self, entry: Entry) -> None:
        """Let the entry keep its number, although its key or its name has changed."""
        self._keep(_natural(entry), entry.number)

    def release(self, number: int) -> None:
        with self._lock:
            if natural := self._holders.pop(number, None):
                del self._kept[natural]

    def _keep(self, natural: int, number: int) -> None:
        with self._lock:
            self.release(number)
            self.release(self._kept.get(natural, 0))
            if natural != number:
                self._kept[natural], self._holders[number] = number, natural
            if len(self._kept) > MOST_KEPT:
                self.release(next(iter(self._holders)))
