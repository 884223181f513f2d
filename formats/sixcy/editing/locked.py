"""An archive's file while one writer has it. Every write first checks that nothing else has changed it."""

import errno
import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from formats.cache import Cache
from formats.errors import Conflict, Damaged
from formats.sixcy import superblock
from formats.sixcy.archive import Archive
from formats.sixcy.encryption import Passphrases
from formats.source import FileSource, StrPath
from formats.storage.advisory import flocked
from formats.storage.capabilities import capabilities_of
from formats.storage.lockfiles import lock_file
from formats.storage.probing import SECOND, probed
from formats.storage.syscalls import fresh_status, if_allowed, parent_of, start_writeback, write_at


class LockedFile(FileSource):
    """A flock keeps out this machine's other writers. One on another machine is found out, as a conflict."""

    def __init__(self, path: StrPath) -> None:
        with ExitStack() as stack:
            self.dir_fd, self.name = stack.enter_context(parent_of(os.path.realpath(path)))
            self.capabilities = capabilities_of(self.dir_fd)
            if not self.capabilities.is_local and (reason := probed(self.dir_fd).no_safe_save):
                raise OSError(errno.EROFS, f"its filesystem allows no safe change: {reason}")
            while not self._lock():  # a compaction has replaced it meanwhile
                self.close()
            self._resources.push(stack.pop_all())
        self._failure: Exception | None = None
        with self.closed_on_error():
            self._superblock = self.read_at(0, superblock.SIZE)

    def archive(self, passphrase: Passphrases, plugins: Iterable[StrPath], cache: Cache) -> Archive:
        archive = Archive(self, passphrase, plugins, cache)
        if archive.recovered:
            remedy = "a damaged archive is never changed; mount it to read, and copy its files out"
            raise Damaged(f"{remedy}: {archive.recovered}")
        return archive

    def append(self, data: bytes | memoryview) -> None:
        """If this fails, the file is as it was."""
        with self._turn():
            try:
                write_at(self.fd, self.size, data)
            except OSError:
                with self.or_give_up():
                    os.ftruncate(self.fd, self.size)
                raise
            start_writeback(self.fd, self.size, len(data))  # so that the next commit has little to wait for
            self.size += len(data)

    def overwrite(self, offset: int, data: bytes) -> None:
        with self._turn(), self.or_give_up():
            write_at(self.fd, offset, data)
            if offset == 0:
                self._superblock = data

    def cut(self, size: int) -> None:
        if size < self.size:
            with self._turn(), self.or_give_up():
                os.ftruncate(self.fd, size)
                self.size = size

    def sync(self) -> None:
        """A failed sync cannot be tried again, since the kernel forgets what it could not write."""
        with self.or_give_up():
            os.fsync(self.fd)

    @contextmanager
    def seen_to_change(self) -> Iterator[None]:
        """Readers go by the file's size and time. Make the time differ after the block, however coarse."""
        before = os.fstat(self.fd)
        yield
        for step in (1000, 2 * SECOND):
            if os.fstat(self.fd).st_mtime_ns == before.st_mtime_ns:
                with if_allowed():
                    os.utime(self.fd, ns=(before.st_atime_ns, before.st_mtime_ns + step))

    @contextmanager
    def or_give_up(self) -> Iterator[None]:
        """A failure in the block leaves the file in a state that only a new writer can sort out."""
        try:
            yield
        except BaseException as error:
            cause = getattr(error, "strerror", None) or "an interruption"
            code = getattr(error, "errno", None) or errno.EIO
            lasting = OSError(code, f"the archive takes no more changes until it is opened again: {cause}")
            self._failure = self._failure or lasting
            raise

    def check_usable(self) -> None:
        if self._failure:
            raise self._failure.with_traceback(None)

    def check_unchanged(self) -> None:
        self.check_usable()
        if not self._is_unchanged():
            self._failure = Conflict()
            self.check_usable()

    def _lock(self) -> bool:
        fd = os.open(self.name, os.O_RDWR | os.O_NONBLOCK, dir_fd=self.dir_fd)
        try:
            super().__init__(fd)
        finally:
            os.close(fd)
        with self.closed_on_error():
            self._resources.enter_context(flocked(self.fd, fcntl.LOCK_EX))
            self.status = fresh_status(self.fd)
            self.size = self.status.st_size
            return os.path.samestat(self.status, os.stat(self.name, dir_fd=self.dir_fd))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """On a server, the check and the write are one step for every machine that takes the lock file."""
        if self.capabilities.is_local:
            self.check_unchanged()
            yield
            return
        with lock_file(self.dir_fd, self.name):
            self.check_unchanged()
            yield
            self.sync()

    def _is_unchanged(self) -> bool:
        """Without true inodes, the name is opened again, which also makes a client drop what it cached."""
        with suppress(FileNotFoundError, Damaged):
            if self.capabilities.has_true_inodes:
                status = os.fstat(self.fd)
                size = status.st_size if status.st_nlink else None
            else:
                with FileSource(self.name, dir_fd=self.dir_fd) as named:
                    size = fresh_status(named.fd).st_size
            return size == self.size and self.read_at(0, superblock.SIZE) == self._superblock
        return False
