"""A file that several processes may read and change at the same time.

They take turns through two advisory locks:
- The commit lock, a flock, is held exclusively while a version is committed or recovered, and shared
  while the file is being opened. So nobody starts on a half-written file.
- The reader lock is held for as long as the file is open. A writer that finds another reader replaces
  the file rather than changing it in place, so that the reader keeps its version.

Neither is taken on a filesystem that is not local. They would keep no other machine out, and NFS and CIFS
make byte-range locks of both, which would then bar each other.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from formats.source import FileSource
from formats.storage import advisory
from formats.storage.capabilities import Capabilities, capabilities_of
from formats.storage.copies import CopyableFile
from formats.storage.syscalls import fresh_status


class SharedFile(CopyableFile):
    def __init__(self, file: str | int, dir_fd: int, capabilities: Capabilities | None = None) -> None:
        """`file` is a name in the folder `dir_fd`, or a descriptor, which is duplicated."""
        super().__init__(file, dir_fd=dir_fd)
        self.capabilities = capabilities or capabilities_of(self.fd)
        if self.capabilities.is_local:
            advisory.take_reader_lock(self.fd)

    def refresh(self) -> None:
        """Read the status and the size again, since another process may have changed the file."""
        self.status = os.fstat(self.fd) if self.capabilities.has_true_inodes else fresh_status(self.fd)
        self.size = self.status.st_size

    def commit_lock(self, kind: int = fcntl.LOCK_EX) -> AbstractContextManager[None]:
        return advisory.flocked(self.fd, kind) if self.capabilities.is_local else nullcontext()

    def is_at(self, dir_fd: int, name: str) -> bool:
        """Whether `name` still leads to this file. Only a local filesystem can tell."""
        if not self.capabilities.is_local:
            return True
        try:
            return os.path.samestat(self.status, os.stat(name, dir_fd=dir_fd, follow_symlinks=False))
        except FileNotFoundError:
            return False

    def can_change_in_place(self) -> bool:
        """Whether we may write it, and no other reader or hard link stands in the way.

        After a crash, a hard link would show the file half changed, since a journal lies beside one name
        only.
        """
        return (
            self.capabilities.has_true_inodes
            and not advisory.has_other_readers(self.fd)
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

    def reopen_read_only(self) -> None:
        """A file that we have just written is still open for writing, and gets no lease while it is."""
        if fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY:
            with suppress(OSError), FileSource(self._path) as reopened:
                advisory.take_reader_lock(reopened.fd)
                os.dup2(reopened.fd, self.fd, inheritable=False)

    @property
    def _path(self) -> str:
        return f"/proc/self/fd/{self.fd}"
