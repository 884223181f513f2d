"""What all the nodes of one mount share, wherever its source lies."""

import os
from dataclasses import dataclass

from formats.names import NAME_MAX
from sixfs.tree.problems import Problems
from sixfs.tree.views.protocol import Context


@dataclass
class Mount:
    """As it stands, a read-only one whose source is on no disk. `mirror.state` has the kind for a disk."""

    context: Context
    problems: Problems
    depth: int
    """How many layers of containers are opened."""

    @property
    def is_writable(self) -> bool:
        return False

    @property
    def keeps_own_times(self) -> bool:
        """Whether a write's time is ours to set. The kernel would show one that the source cannot keep."""
        return False

    @property
    def saves_at_flush(self) -> bool:
        """Whether a `close` has to wait for a save, so that its program hears if that fails."""
        return self.is_writable

    @property
    def caches_new_files(self) -> bool:
        """Whether the kernel keeps a copy of what is written to a new file."""
        return True

    @property
    def name_max(self) -> int:
        return NAME_MAX

    def space(self) -> os.statvfs_result:
        return os.statvfs_result((4096, 4096, 0, 0, 0, 0, 0, 0, 0, NAME_MAX))

    def keep_house(self) -> None:
        """Called twice a second."""
        return

    def is_commit_due(self) -> bool:
        return False

    def commit(self) -> None:
        """Store the changes that belong to no single file's save."""
        return

    def finish(self) -> None:
        return
