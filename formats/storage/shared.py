"""A file that several processes may read and change at the same time.

They take turns through the commit lock, a flock. It is held while a version is committed or recovered. It is
not taken on a filesystem that is not local, where it would keep no other machine out.

A file is changed in place only under a write lease. If any other program has it open, such as one that makes
a backup, it is replaced instead, and that program keeps its version.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from formats.source import FileSource
from formats.storage import advisory, leases
from formats.storage.capabilities import Capabilities, capabilities_of
from formats.storage.copies import CopyableFile
from formats.storage.syscalls import fresh_status


class SharedFile(CopyableFile):
    def __init__(self, file: str | int, dir_fd: int, capabilities: Capabilities | None = None) -> None:
        """`file` is a name in the folder `dir_fd`, or a descriptor, which is duplicated."""
        super().__init__(file, dir_fd=dir_fd)
        self.capabilities = capabilities or capabilities_of(self.fd)

    def refresh(self) -> None:
        """Read the status and the size again, since another process may have changed the file."""
        self.status = os.fstat(self.fd) if self.capabilities.has_true_inodes else fresh_status(self.fd)
        self.size = self.status.st_size

    def commit_lock(self) -> AbstractContextManager[None]:
        return advisory.flocked(self.fd, fcntl.LOCK_EX) if self.capabilities.is_local else nullcontext()

    def is_at(self, dir_fd: int, name: str) -> bool:
        """Whether `name` still leads to this file, or with none, any name. Only a local disk can tell."""
        if not self.capabilities.is_local:
            return True
        if not name:
            return bool(os.fstat(self.fd).st_nlink)
        try:
            return os.path.samestat(self.status, os.stat(name, dir_fd=dir_fd, follow_symlinks=False))
        except FileNotFoundError:
            return False

    def can_change_in_place(self) -> bool:
        """Whether we may write it, and no hard link stands in the way.

        After a crash, a hard link would show the file half changed, since a journal lies beside one name
        only.
        """
        return (
            self.capabilities.has_true_inodes
            and os.access(self._path, os.W_OK, effective_ids=True)
            and self.status.st_nlink == 1
        )

    @contextmanager
    def for_writing(self) -> Iterator[int]:
        """Open this very file for writing, whatever its name leads to by now."""
        fd = os.open(self._path, os.O_RDWR)
        try:
            yield fd
        finally:
            os.close(fd)

    def take_for_writing(self) -> bool:
        """Make `fd` writable, if no other program has the file open. The caller holds the commit lock.

        A write lease tolerates no second descriptor, not even ours. So the one is exchanged for the other,
        and the commit lock is lost for a moment. If the result is False, the caller may no longer have it.
        """
        before = os.fstat(self.fd)
        if not leases.take_alone(self.fd):
            return False
        leases.drop(self.fd)
        with self.for_writing() as fd:
            os.dup2(fd, self.fd, inheritable=False)
        is_locked = advisory.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return is_locked and os.fstat(self.fd).st_ctime_ns == before.st_ctime_ns

    def reopen_read_only(self) -> None:
        """A file that we have just written is still open for writing, and gets no read lease while it is."""
        if fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY:
            with suppress(OSError), FileSource(self._path) as reopened:
                os.dup2(reopened.fd, self.fd, inheritable=False)

    @property
    def _path(self) -> str:
        return f"/proc/self/fd/{self.fd}"
