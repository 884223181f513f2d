"""An archive's file while one writer has it. Every write first checks that nothing else has changed it."""

import errno
import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import Conflict, Damaged
from formats.paths import StrPath
from formats.sixcy import superblock
from formats.sixcy.archive import Archive
from formats.sixcy.encryption import Passphrases
from formats.source import FileSource, pread_exactly
from formats.storage.advisory import flocked
from formats.storage.capabilities import capabilities_of
from formats.storage.lockfiles import lock_file
from formats.storage.pending import close_quietly
from formats.storage.place import free_bytes, largest_file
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
        self._largest = largest_file(self.fd)
        with self.closed_on_error():
            self._superblock = super().read_at(0, superblock.SIZE)

    def archive(self, passphrase: Passphrases, plugins: Iterable[StrPath], cache: Cache) -> Archive:
        archive = Archive(self, passphrase, plugins, cache)
        if archive.recovered:
            remedy = "a damaged archive is never changed; mount it to read, and copy its files out"
            raise Damaged(f"{remedy}: {archive.recovered}")
        return archive

    def room(self) -> int:
        """How much can be appended, by the disk's free space and by the largest file that we may write."""
        free = free_bytes(self.fd)
        return self._largest - self.size if free is None else min(free, self._largest - self.size)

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

    def check_writable(self) -> None:
        """Raise whatever a write would meet now, but for a lack of room."""
        with self._turn():
            pass

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            return super().read_at(offset, length)
        except OSError:
            if self.capabilities.is_local or self.fd < 0:
                raise
            may_block()
            self._reopen(may_be_longer=True)
            return super().read_at(offset, length)

    def _lock(self) -> bool:
        fd = os.open(self.name, os.O_RDWR | os.O_NONBLOCK, dir_fd=self.dir_fd)
        try:
            super().__init__(fd)
        finally:
            os.close(fd)
        with self.closed_on_error():
            self._resources.callback(close_quietly, holder := os.dup(self.fd))  # which outlasts `_reopen`
            self._resources.enter_context(flocked(holder, fcntl.LOCK_EX))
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
        with suppress(FileNotFoundError, Damaged):
            if not self.capabilities.has_true_inodes:
                return self._reopen()
            status = os.fstat(self.fd)
            return bool(status.st_nlink) and status.st_size == self.size and self._has_our_superblock(self.fd)
        return False

    def _reopen(self, *, may_be_longer: bool = False) -> bool:
        """Go on with the file that has the name, if that is as we left it.

        To open it makes a client drop what it has cached. And once a connection has been lost and made again,
        the old descriptor is dead. Nothing went with it, since every write to a server is synced.
        """
        fd = os.open(self.name, os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW, dir_fd=self.dir_fd)
        try:
            size = fresh_status(fd).st_size
            has_our_size = size >= self.size if may_be_longer else size == self.size
            is_ours = has_our_size and self._has_our_superblock(fd)
            if is_ours and not self.capabilities.is_local:
                os.dup2(fd, self.fd, inheritable=False)
            return is_ours
        finally:
            close_quietly(fd)

    def _has_our_superblock(self, fd: int) -> bool:
        return pread_exactly(fd, 0, superblock.SIZE) == self._superblock
