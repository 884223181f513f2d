"""Deleting small entries without waiting for their blocks to be freed, which can take ten times as long."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

MOST_WAITING = 64


class Reclaimer:
    """A file that is open loses only its name. So this holds it open, and another thread closes it.

    It is for filesystems with true inodes. Others rename an open file, and its folder is then not empty.
    """

    def __init__(self) -> None:
        self._deleted: SimpleQueue[int] = SimpleQueue()
        self._thread: threading.Thread | None = None

    def delete(self, remove: Callable[..., None], dir_fd: int, name: str) -> None:
        """`remove` is `os.unlink` or `os.rmdir`."""
        fd = self._hold(dir_fd, name)
        try:
            remove(name, dir_fd=dir_fd)
        finally:
            if fd is not None:
                self._deleted.put(fd)

    def catch_up(self) -> None:
        """Free what is still waiting, for a program that has deleted files to make room."""
        while not self._deleted.empty():
            with suppress(Empty, OSError):
                os.close(self._deleted.get_nowait())

    def _hold(self, dir_fd: int, name: str) -> int | None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._close_each, name="reclaimer", daemon=True)
            self._thread.start()
        if self._deleted.qsize() >= MOST_WAITING:
            return None
        try:
            return os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=dir_fd)
        except OSError:
            return None

    def _close_each(self) -> None:
        while True:
            with suppress(OSError):
                os.close(self._deleted.get())
