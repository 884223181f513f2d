"""An archive's name while it is written. Unlike a nameless file, it outlives a crash and can be recovered."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats.errors import InvalidInput
from formats.source import FileSource
from formats.storage.advisory import flock
from formats.storage.pending import refuse_to_replace
from formats.storage.syscalls import RENAME_NOREPLACE, parent_of, rename, sync_folder

SUFFIX = ".partial"


@contextmanager
def partial_file(path: str, *, overwrite: bool) -> Iterator[BinaryIO]:
    """`path` appears, synced, if the block ends well. An exception leaves nothing."""
    refuse_to_replace(path, overwrite=overwrite)
    with parent_of(path) as (dir_fd, name):
        partial = name + SUFFIX
        _clear(dir_fd, partial, overwrite=overwrite)
        fd = os.open(partial, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666, dir_fd=dir_fd)
        try:
            with open(fd, "wb") as stream:
                flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield stream
                stream.flush()
                os.fsync(fd)
                rename(dir_fd, partial, dir_fd, name, 0 if overwrite else RENAME_NOREPLACE)
        except BaseException:
            with suppress(OSError):
                os.unlink(partial, dir_fd=dir_fd)
            raise
        sync_folder(dir_fd)


def _clear(dir_fd: int, partial: str, *, overwrite: bool) -> None:
    with suppress(FileNotFoundError), FileSource(partial, dir_fd=dir_fd) as left:
        if not flock(left.fd, fcntl.LOCK_EX | fcntl.LOCK_NB):
            raise OSError(errno.EBUSY, "another process is packing it")
        if not overwrite:
            raise InvalidInput(
                f"a pack that died left {partial}; mount it to recover files, or replace it with --force"
            )
        os.unlink(partial, dir_fd=dir_fd)
