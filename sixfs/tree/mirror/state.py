"""What all the nodes of one mount share."""

import errno
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from sixfs.keys.policy import RecipientPolicy
from sixfs.tree.mirror.loops import LoopGuard
from sixfs.tree.nodes import Refused
from sixfs.tree.problems import Problems
from sixfs.tree.views.protocol import Context


class KeptOpen:
    """The one file that stays open between requests, until another takes its place or `close` is called."""

    def __init__(self) -> None:
        self.owner: object = None
        self._close: Callable[[], None] | None = None
        self._lock = threading.Lock()  # for the swap alone

    def replace(self, owner: object, close: Callable[[], None] | None) -> None:
        with self._lock:
            self.owner, self._close, close = owner, close, self._close
        if close:
            close()

    def close(self) -> None:
        self.replace(None, None)


@dataclass
class Mirror:
    root_fd: int
    context: Context
    problems: Problems
    loop_guard: LoopGuard
    depth: int = 1
    """How many layers of containers are opened."""
    policy: RecipientPolicy | None = None
    """A mount with no policy for new files is read-only."""
    kept_open: KeptOpen = field(default_factory=KeptOpen)
    lock: threading.RLock = field(default_factory=threading.RLock)
    """Whoever reads or changes a node's name or folder holds this, briefly. Take a document's lock first."""

    @property
    def is_writable(self) -> bool:
        return self.policy is not None

    def writable(self) -> RecipientPolicy:
        """Return the recipient policy, or refuse if the mount is read-only. Every change starts here."""
        if self.policy is None:
            raise Refused(errno.EROFS, "the mount is read-only")
        return self.policy
