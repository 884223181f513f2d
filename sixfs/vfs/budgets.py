"""What all the open files of a mount have to share: descriptors, and memory for what is not saved."""

import errno
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sixfs.vfs.entries import Refused

UNSAVED_BYTES = 64 << 20
SPARE_DESCRIPTORS = 128
"""These are kept for the daemon itself, for lookups, and for what a save opens for a moment."""


class Descriptors:
    """A file takes all that it may come to need when it is opened, so that no save runs out."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.taken = 0

    def take(self, count: int) -> None:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        with self._lock:
            if self.taken + count > limit - min(SPARE_DESCRIPTORS, limit // 2):
                raise Refused(errno.EMFILE, "Too many open files; raise 'ulimit -Hn' before you mount")
            self.taken += count

    @contextmanager
    def taking(self, count: int) -> Iterator[None]:
        """They are given back if the block fails."""
        self.take(count)
        try:
            yield
        except BaseException:
            self.give_back(count)
            raise

    def give_back(self, count: int) -> None:
        with self._lock:
            self.taken -= count


class Memory:
    """The bytes that the drafts have in memory. Once they are spent, whoever writes has to spill."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.left = UNSAVED_BYTES

    def charge(self, size: int) -> None:
        with self._lock:
            self.left -= size
