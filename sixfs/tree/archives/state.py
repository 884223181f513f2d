"""What all the nodes of a writable archive share, and when it commits."""

import os
import time
from dataclasses import dataclass, field

from formats.blocking import Lock
from formats.sixcy.editing.entries import Entry
from formats.sixcy.editing.tree import Tree
from sixfs.tree.inode_numbers import derived
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import Node
from sixfs.tree.saves.autosave import Timer

WHOLE_ARCHIVE = "."
"""A commit that fails is reported under this path."""


@dataclass
class ArchiveMount(Mount):
    tree: Tree
    lock: Lock = field(default_factory=Lock)
    """Held for every change of the tree, and for a commit. Lookups, listings and most reads do without."""
    nodes: dict[Entry, Node] = field(default_factory=dict)
    """An entry keeps its node, and so its number, until it is removed."""
    _numbers: set[int] = field(default_factory=set)
    _timer: Timer = field(default_factory=Timer)
    _changes_seen = 0

    @property
    def is_writable(self) -> bool:
        return True

    @property
    def keeps_own_times(self) -> bool:
        """So every write comes at once, and one that there is no room for fails in the program's hands."""
        return True

    @property
    def saves_at_flush(self) -> bool:
        return False

    @property
    def caches_new_files(self) -> bool:
        return False

    def space(self) -> os.statvfs_result:
        return os.fstatvfs(self.tree.file.fd)

    def free_number(self, folder: int, name: str) -> int:
        """That of the name, unless an entry that had this name has taken the number along."""
        number = derived(folder, os.fsencode(name))
        while number in self._numbers:
            number = derived(number, b"/")
        self._numbers.add(number)
        return number

    def forget(self, entry: Entry) -> None:
        if node := self.nodes.pop(entry, None):
            self._numbers.discard(node.number)

    def is_commit_due(self) -> bool:
        changes = self.tree.changes
        if changes != self._changes_seen:
            self._changes_seen = changes
            self._timer.changed(0)
        is_due = self._timer.has_paused() or self._timer.is_due(self.tree.file.size, saves_whole=False)
        return changes > 0 and is_due

    def commit(self) -> None:
        with self.lock, self.problems.saving(WHOLE_ARCHIVE):
            started = time.monotonic()
            try:
                self.tree.commit()
            except Exception:
                self._timer.failed(time.monotonic() - started)
                raise
            self._timer.saved(time.monotonic() - started)
            self._changes_seen = 0
            self.problems.forget_failed_save(WHOLE_ARCHIVE)

    def finish(self) -> None:
        self.tree.close()
