"""What all the nodes of one mount share."""

import errno
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from sixfs.keys.policy import Locksmith
from sixfs.tree.mirror.loops import MountPoints
from sixfs.tree.nodes import Refused
from sixfs.tree.problems import Problems
from sixfs.tree.views.protocol import Context


class Lingering:
    """One thing that stays open until the next one comes, or until `end`."""

    def __init__(self) -> None:
        self.owner: object = None
        self._close: Callable[[], None] | None = None
        self._lock = threading.Lock()  # for the swap alone

    def replace(self, owner: object, close: Callable[[], None] | None) -> None:
        with self._lock:
            self.owner, self._close, close = owner, close, self._close
        if close:
            close()

    def end(self) -> None:
        self.replace(None, None)


@dataclass
class Mirror:
    root_fd: int
    context: Context
    problems: Problems
    mountpoints: MountPoints
    depth: int = 1
    """How many layers of containers are opened."""
    locksmith: Locksmith | None = None
    """None makes it read-only."""
    lingering: Lingering = field(default_factory=Lingering)
    lock: threading.RLock = field(default_factory=threading.RLock)
    """Taken, briefly, by whoever reads or changes where nodes are. A document's own lock comes first."""

    def writable(self) -> Locksmith:
        if self.locksmith is None:
            raise Refused(errno.EROFS, "the mount is read-only")
        return self.locksmith
