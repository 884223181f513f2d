"""A short look at a stored file: its layout for a listing, or all of a small one for a reader."""

import fcntl
import os
import stat

from formats.safe.editing.stored import has_journal
from formats.safe.locks.header import FIRST_READ, Header, read_header
from formats.safe.payload.layout import Layout, read_layout
from formats.source import BytesSource, pread_exactly
from formats.storage.advisory import flock

LARGEST_COPY = 128 << 10

_FLAGS = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW
_KEEP_SAVES_OUT = fcntl.LOCK_SH | fcntl.LOCK_NB


class Glimpse:
    """A `Source` of a file on a local filesystem, which no save can change until the `with` block ends.

    It never waits. Where a `StoredFile` would, or has a journal to deal with, the result is None.
    """

    __slots__ = ("_is_steady", "_start", "fd", "size", "status")

    def __init__(self, dir_fd: int, name: str) -> None:
        self.fd = os.open(name, _FLAGS, dir_fd=dir_fd)
        is_locked = flock(self.fd, _KEEP_SAVES_OUT)
        self.status = os.fstat(self.fd)
        self.size = self.status.st_size
        self._is_steady = is_locked and stat.S_ISREG(self.status.st_mode)
        self._start = b""

    def __enter__(self) -> "Glimpse":
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self.fd)

    def read_at(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        if end <= len(self._start):
            return self._start[offset:end]
        return pread_exactly(self.fd, offset, end - offset)

    def layout(self) -> Layout | None:
        """The caller knows of no journal. Armor is left out, since its size may take long to find."""
        if not self._is_steady:
            return None
        self._start = os.pread(self.fd, FIRST_READ, 0)
        header = read_header(self)
        return None if header.config.data_encoding == "armored" else read_layout(self, header)

    def copy(self, dir_fd: int, name: str, likely: Header) -> Layout | None:
        """The layout of a copy in memory, which needs neither the file nor a lock from then on."""
        if not self._is_steady or self.size > LARGEST_COPY or has_journal(dir_fd, name):
            return None
        content = BytesSource(pread_exactly(self.fd, 0, self.size))
        return read_layout(content, read_header(content, likely))
