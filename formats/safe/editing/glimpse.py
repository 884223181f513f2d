"""A short look at a stored file: its layout for a listing, or all of a small one for a reader."""

import fcntl
import os

from formats.safe.editing.stored import has_journal
from formats.safe.locks.header import Header, read_header
from formats.safe.payload.layout import Layout, read_layout
from formats.source import BytesSource, FileSource
from formats.storage.advisory import flock

LARGEST_COPY = 128 << 10


class Glimpse(FileSource):
    """A file on a local filesystem. Once it has been looked at, no save can change it until it is closed.

    It never waits. Where a `StoredFile` would, or has a journal to deal with, the result is None.
    """

    def layout(self) -> Layout | None:
        """The caller knows of no journal. Armor is left out, since its size may take long to find."""
        if not self._keep_saves_out():
            return None
        header = read_header(self)
        return None if header.config.data_encoding == "armored" else read_layout(self, header)

    def copy(self, dir_fd: int, name: str, likely: Header) -> Layout | None:
        """The layout of a copy in memory, which needs neither the file nor a lock from then on."""
        if not self._keep_saves_out() or self.size > LARGEST_COPY or has_journal(dir_fd, name):
            return None
        content = BytesSource(self.read_at(0, self.size))
        return read_layout(content, read_header(content, likely))

    def _keep_saves_out(self) -> bool:
        is_locked = flock(self.fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        self.status = os.fstat(self.fd)
        self.size = self.status.st_size
        return is_locked
