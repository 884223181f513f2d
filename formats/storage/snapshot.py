"""Holds on to the version of a file that is being edited, even if another program overwrites it in place.

A small file is simply read into memory. A large one is left where it is, under a read lease: the kernel
then makes any program that opens it for writing wait, and only in that case is it copied.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

from formats.errors import Damaged
from formats.source import CHUNK_SIZE, BytesSource, Closing, FileSource, Source
from formats.storage import leases
from formats.storage.copies import MEMORY_LIMIT
from formats.storage.pending import PendingFile
from formats.storage.shared import SharedFile
from formats.storage.syscalls import write_at

POLL = 0.05


class Snapshot(Closing):
    """A `Source` of that version. Where the kernel grants no lease, a large file is read unprotected."""

    def __init__(
        self,
        file: SharedFile,
        content: Source,
        new_file: Callable[[], PendingFile],
        memory_limit: int = MEMORY_LIMIT,
    ) -> None:
        """`content` gives the bytes of `file`, which must stay open until the snapshot is closed."""
        super().__init__()
        self.size = content.size
        self._source: Source = content
        self._fd = file.fd
        self._switching = threading.Lock()
        self._guard: threading.Thread | None = None
        self.size_in_memory = self.size * (self.size <= memory_limit)
        if self.size <= memory_limit:
            self._source = BytesSource(self._source.read_at(0, self.size))
            return
        file.reopen_read_only()
        if leases.take(self._fd):
            self._is_released = threading.Event()
            self._guard = threading.Thread(target=self._watch, args=(new_file,), daemon=True)
            self._guard.start()

    def read_at(self, offset: int, length: int) -> bytes:
        with self._switching:
            return self._source.read_at(offset, length)

    def is_contested(self) -> bool:
        """Whether a program that had to wait for the file still has it open for writing."""
        if self._guard is None or leases.is_held(self._fd):
            return False
        self._guard.join()
        is_free = leases.take(self._fd)
        leases.drop(self._fd)
        return not is_free

    def release(self) -> None:
        """Let writers in without making a copy, as our own save needs."""
        if self._guard:
            self._is_released.set()
            self._guard.join()
            self._guard = None

    def close(self) -> None:
        self.release()
        super().close()

    def _watch(self, new_file: Callable[[], PendingFile]) -> None:
        try:
            while not self._is_released.wait(POLL):
                if not leases.is_held(self._fd):
                    with suppress(OSError, Damaged):  # with no room for a copy, the original must do
                        self._move_to(new_file)
                    return
        finally:
            leases.drop(self._fd)

    def _move_to(self, new_file: Callable[[], PendingFile]) -> None:
        with new_file() as file:
            for offset in range(0, self.size, CHUNK_SIZE):
                if self._is_released.is_set():
                    return
                write_at(file.fd, offset, self.read_at(offset, CHUNK_SIZE))
            copy = self._resources.enter_context(FileSource(file.fd))
        with self._switching:
            self._source = copy
