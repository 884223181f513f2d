"""An archive's name while it is written. Unlike a nameless file, it outlives a crash and can be recovered."""

import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats.errors import InvalidInput
from formats.source import FileSource
from formats.storage.advisory import flock
from formats.storage.modes import as_open_as_replaced
from formats.storage.pending import PendingFile, refuse_to_replace
from formats.storage.syscalls import RENAME_NOREPLACE, if_allowed, parent_of, rename, sync_folder

SUFFIX = ".partial"


@contextmanager
def partial_file(path: str, *, overwrite: bool, mode: Callable[[], int]) -> Iterator[BinaryIO]:
    """`path` appears, synced, if the block ends well. An exception leaves nothing.

    It is private until then, since `mode` depends on what is packed.
    """
    refuse_to_replace(path, overwrite=overwrite)
    with parent_of(path) as (dir_fd, name):
        partial = name + SUFFIX
        _clear(dir_fd, partial, overwrite=overwrite)
        fd = os.open(partial, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600, dir_fd=dir_fd)
        try:
            with open(fd, "wb") as stream:
                flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield stream
                stream.flush()
                # A file that is made with this mode shows what the umask or a default ACL leaves of it.
                with PendingFile(dir_fd, mode() & as_open_as_replaced(dir_fd, name)) as model, if_allowed():
                    os.fchmod(fd, stat.S_IMODE(os.fstat(model.fd).st_mode))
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
