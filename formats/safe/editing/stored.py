"""A SAFE file on disk: recovered when it is opened, and shared safely between processes.

Two advisory locks are used, and done without where a filesystem has none.
- The gate, a flock, is held exclusively while a version is committed or recovered, and shared while
  the file is being opened. So nobody starts on a half-written file.
- Presence, a read lock on the first byte, is held for as long as the file is open. A writer that finds
  another process present replaces the file rather than patching it, and the other keeps its version.
"""

import errno
import fcntl
import os
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from formats.blocking import may_block
from formats.errors import Damaged
from formats.safe.editing import journal
from formats.safe.editing.journal import Journal, Patched, journal_name
from formats.safe.payload.layout import Patch
from formats.source import FileSource, Source

GATE_PATIENCE = 20.0
_FLOCK = struct.Struct("hhqqi4x")  # struct flock: type, whence, start, length, pid


class StoredFile(FileSource):
    def __init__(self, dir_fd: int, name: str, *, fresh: int | None = None) -> None:
        """`fresh` is the descriptor of a file that is about to get this name."""
        super().__init__(name if fresh is None else fresh, dir_fd=dir_fd)
        self.content: Source = self
        """This file, or its view through a journal that could not be applied."""
        _show_presence(self.fd)
        if fresh is not None:
            return
        with self._closed_on_error():
            with self.gate(fcntl.LOCK_SH):
                self.refresh()
                interrupted = has_journal(dir_fd, name)
            if interrupted:
                may_block()
                with self.gate():
                    self.recover(dir_fd, name)

    def refresh(self) -> None:
        self.status = os.fstat(self.fd)
        self.size = self.status.st_size

    def give_up_writing(self) -> None:
        """A fresh file's descriptor is open for writing, and no lease is granted while it is."""
        if fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY:
            with suppress(OSError), FileSource(self._path) as reopened:
                _show_presence(reopened.fd)
                os.dup2(reopened.fd, self.fd, inheritable=False)

    @contextmanager
    def gate(self, kind: int = fcntl.LOCK_EX) -> Iterator[None]:
        deadline = time.monotonic() + GATE_PATIENCE
        while not self._try_gate(kind):
            may_block()
            if time.monotonic() > deadline:
                raise OSError(errno.EBUSY, "another program keeps the file locked")
            time.sleep(0.002)
        try:
            yield
        finally:
            self._try_gate(fcntl.LOCK_UN)

    def is_at(self, dir_fd: int, name: str) -> bool:
        try:
            return os.path.samestat(self.status, os.stat(name, dir_fd=dir_fd, follow_symlinks=False))
        except FileNotFoundError:
            return False

    def can_patch(self) -> bool:
        """We may write it, no other reader is present, and no hard link could show it without its journal."""
        with suppress(OSError):
            found = fcntl.fcntl(self.fd, fcntl.F_OFD_GETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 1, 0))
            if _FLOCK.unpack(found)[0] != fcntl.F_UNLCK:
                return False
        is_writable = os.access(self._path, os.W_OK, effective_ids=True)
        return is_writable and self.content is self and self.status.st_nlink == 1

    def patch(
        self, dir_fd: int, name: str, size: int, landmarks: list[tuple[int, int]], patches: Iterable[Patch]
    ) -> None:
        """Change the file in place, durably and all or nothing. The caller holds the gate."""
        with self._for_writing() as fd:
            journal.write(dir_fd, name, self, size, landmarks, patches)
            with FileSource(journal_name(name), dir_fd=dir_fd) as file:
                written = Journal.parse(file)
                if written is None:
                    raise Damaged("the journal did not read back as it was written")
                try:
                    written.reserve(fd)
                except OSError:
                    os.ftruncate(fd, written.old_size)
                    os.fsync(fd)
                    journal.remove(dir_fd, name)
                    os.fsync(dir_fd)
                    raise
                written.apply(fd)
        journal.remove(dir_fd, name)
        self.refresh()

    def recover(self, dir_fd: int, name: str) -> None:
        """Finish an interrupted save, or drop its journal. The caller holds the gate."""
        self.refresh()
        if not self.is_at(dir_fd, name) or not has_journal(dir_fd, name):
            return
        with ExitStack() as stack:
            file = stack.enter_context(FileSource(journal_name(name), dir_fd=dir_fd))
            found = Journal.parse(file)
            if found and found.is_half_applied(self):
                try:
                    if not self._trusts(file.status):
                        raise PermissionError
                    with self._for_writing() as fd:
                        found.apply(fd)
                except OSError:
                    self.content = Patched(self, found)
                    self._resources.push(stack.pop_all())
                    return
        self.refresh()
        with suppress(OSError):  # in a read-only folder it stays, and does no harm
            journal.remove(dir_fd, name)

    def _trusts(self, journal_status: os.stat_result) -> bool:
        """In a shared folder, someone who may not write the file must not get it written by a journal."""
        return journal_status.st_uid in (0, self.status.st_uid, os.geteuid()) or bool(
            self.status.st_mode & 0o022
        )

    def _try_gate(self, kind: int) -> bool:
        try:
            fcntl.flock(self.fd, kind | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    @contextmanager
    def _for_writing(self) -> Iterator[int]:
        fd = os.open(self._path, os.O_RDWR)
        try:
            yield fd
        finally:
            os.close(fd)

    @property
    def _path(self) -> str:
        return f"/proc/self/fd/{self.fd}"


def _show_presence(fd: int) -> None:
    with suppress(OSError):
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 1, 0))


def has_journal(dir_fd: int, name: str) -> bool:
    return os.access(journal_name(name), os.F_OK, dir_fd=dir_fd, follow_symlinks=False)
