"""What all the nodes of a mount share whose source is on a disk."""

import errno
import os
import stat
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from formats.safe import Keyring
from formats.storage.capabilities import Capabilities, capabilities_of
from sixfs.keys.sealing import Sealer
from sixfs.tree.mirror.loops import LoopGuard
from sixfs.tree.mirror.numbering import Numbering
from sixfs.tree.mirror.reclaiming import Reclaimer
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import Refused
from sixfs.tree.views.kinds import SAFE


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


class Moves:
    """Counts the folders that the mount has renamed. A path that was worked out holds until the next."""

    count = 0


@dataclass
class Mirror(Mount):
    root_fd: int
    loop_guard: LoopGuard
    sealer: Sealer | None = None
    """A mount that has no way to lock new files is read-only."""
    read_only_reason: str = "the mount is read-only"
    keyring: Keyring = field(init=False)
    """It opens the SAFE files on disk. In a vault, what lies inside them still takes the context's."""
    capabilities: Capabilities = field(init=False)
    """Those of the filesystem that holds the root."""
    numbering: Numbering = field(default_factory=Numbering)
    kept_open: KeptOpen = field(default_factory=KeptOpen)
    reclaimer: Reclaimer = field(default_factory=Reclaimer)
    moves: Moves = field(default_factory=Moves)
    lock: threading.RLock = field(default_factory=threading.RLock)
    """Whoever reads or changes a node's name or folder holds this, briefly. Take a document's lock first."""

    def __post_init__(self) -> None:
        self.capabilities = capabilities_of(self.root_fd)
        self.keyring = self.context.keyring

    @property
    def keeps_own_times(self) -> bool:
        return self.is_writable and self.capabilities.time_step_ns > 1

    @property
    def name_max(self) -> int:
        return self.capabilities.name_max - len(SAFE.suffix) if self.is_writable else super().name_max

    def space(self) -> os.statvfs_result:
        return os.fstatvfs(self.root_fd)

    def keep_house(self) -> None:
        self.reopen_root()
        self.kept_open.close()

    def finish(self) -> None:
        self.numbering.finish()

    def reopen_root(self, *, create: bool = False) -> None:
        """If the source folder itself has been deleted, go on in the one that has its path now."""
        with suppress(OSError):
            status = os.fstat(self.root_fd)
            if status.st_nlink:
                return
            path = os.readlink(f"/proc/self/fd/{self.root_fd}").removesuffix(" (deleted)")
            with self.lock:
                self.loop_guard.avoid_path(path)
                if create and not os.path.lexists(path):
                    os.mkdir(path, stat.S_IMODE(status.st_mode))
                fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
                os.dup2(fd, self.root_fd, inheritable=False)
                os.close(fd)

    @property
    def is_writable(self) -> bool:
        return self.sealer is not None

    def writable(self) -> Sealer:
        """Return the sealer, or refuse if the mount is read-only. Every change starts here."""
        if self.sealer is None:
            raise Refused(errno.EROFS, self.read_only_reason)
        if reason := self.sealer.why_read_only():
            raise Refused(errno.EROFS, f"read-only for now: {reason}")
        return self.sealer
