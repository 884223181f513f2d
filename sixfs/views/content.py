"""What is inside a container: the read-only files and folders that each format's module builds.

These know nothing of inodes, owners, or changes on disk. `sixfs.stores.view` adds those for all
formats, and so makes entries of them. Names are `str` as `os.fsdecode` makes them. Any method may be called
from several threads at once, and calls `may_block()` before slow work.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from formats import Source


class Content:
    __slots__ = ()

    expires: float | None = None
    """When its name, and every name below it, comes to mean something else, by `time.monotonic`."""

    @property
    def mode(self) -> int | None:
        """Permission bits, if the format keeps them."""
        return None

    @property
    def mtime_ns(self) -> int | None:
        """The modification time. If it is None, the container's own time is shown."""
        return None

    @property
    def owner(self) -> tuple[int, int] | None:
        return None

    @property
    def xattrs(self) -> Mapping[str, bytes]:
        return {}

    @property
    def inode(self) -> Hashable:
        """If it has several names, something that is the same for all of them."""
        return None


class File(Content):
    """Bytes that never change."""

    __slots__ = ()

    grows = False
    """Whether the file at this path in a `successor` starts with this file's bytes."""

    @abstractmethod
    def size(self) -> int:
        """The exact size, whatever it costs."""

    def known_size(self) -> int | None:
        """The size if it costs nothing, as a listing needs."""
        return self.size()

    @abstractmethod
    def open(self) -> Source:
        """The bytes. Raises `Locked` if they need a key that is not at hand."""

    def open_lightly(self) -> Source:
        """As `open`, but it holds next to no memory between reads, so that thousands can be in use."""
        return Reopened(self.size(), self.open)

    def whole_content(self) -> bytes | None:
        """All the bytes of a small file, if it is worth reading ahead of a search."""
        return None

    def continued_by(self, later: "File") -> "File":
        """What a reader of a file that `grows` goes on with, given the file at its path in a `successor`."""
        return later


class Reopened(NamedTuple):
    size: int
    open: Callable[[], Source]

    def read_at(self, offset: int, length: int) -> bytes:
        return self.open().read_at(offset, length)


class Directory(Content):
    __slots__ = ()

    @abstractmethod
    def lookup(self, name: str) -> Content | None:
        """The entry with this name, listed or not."""

    @abstractmethod
    def entries(self) -> Iterable[tuple[str, Content]]: ...

    def unlock(self) -> None:
        """Raises `Locked` if the names are in the clear, but the files need a key that is not at hand."""
        return

    def is_current(self) -> bool:
        """Its file has grown. Return whether what was added is no part of it yet. Only a root is asked."""
        return False

    def successor(self, source: Source) -> "Directory | None":
        """Return the new root if `source` is the same container with more added. Only a root is asked."""
        return None


class Fifo(Content):
    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Symlink(Content):
    target: str
    time_ns: int | None = None
    ids: tuple[int, int] | None = None

    @property
    def mtime_ns(self) -> int | None:
        return self.time_ns

    @property
    def owner(self) -> tuple[int, int] | None:
        return self.ids
