"""Private copies of open files, for filesystems on which an open file can change or go with its name."""

import os
import tempfile
from contextlib import suppress

from formats.blocking import may_block
from formats.errors import Damaged
from formats.source import CHUNK_SIZE, FileSource, Source, chunks
from formats.storage.place import free_bytes
from formats.storage.syscalls import memfd_create, write_at

MEMORY_LIMIT = 8 << 20
LARGE_COPIES = "/var/tmp"
"""Not $TMPDIR, which may be small, or lie in the very mount that needs the copy."""


class CopyableFile(FileSource):
    """A file on disk that can go on with a private copy of itself."""

    is_set_aside = False
    size_in_memory = 0

    @property
    def content(self) -> Source:
        """What is to be read of it."""
        return self

    def set_aside(self, *, if_small: bool = False, memory_limit: int = MEMORY_LIMIT) -> None:
        """Read from a copy from now on, and close the original.

        A small file is copied to memory, and a large one to a file with no name. If the copy cannot be made,
        or would take over half of the free space, the original must do.
        """
        if self.is_set_aside or (if_small and self.size > MEMORY_LIMIT):
            return
        is_small = self.size <= memory_limit
        may_block()
        with (
            suppress(OSError, Damaged),
            open(memfd_create("copy"), "wb")
            if is_small
            else tempfile.TemporaryFile(dir=LARGE_COPIES) as copy,
        ):
            if is_small or 2 * self.size < (free_bytes(copy.fileno()) or 0):
                copy.writelines(chunks(self))
                copy.flush()
                os.utime(copy.fileno(), ns=(self.status.st_atime_ns, self.status.st_mtime_ns))
                os.dup2(copy.fileno(), self.fd, inheritable=False)
                self.is_set_aside, self.size_in_memory = True, self.size * is_small


def copy_content(from_fd: int, to_fd: int) -> None:
    """Copy to the end. A network filesystem may still read a deleted file whose size it cannot tell."""
    offset = 0
    while chunk := os.pread(from_fd, CHUNK_SIZE, offset):
        write_at(to_fd, offset, chunk)
        offset += len(chunk)
