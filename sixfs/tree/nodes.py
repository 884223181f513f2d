"""What a mount is made of. The FUSE layer knows only these classes.

A file's node stands for one version of it, because the kernel never asks twice for a file's size.
When the file is replaced, a lookup gives a new node, and the old one raises `Stale`.

Any method may be called from several threads at once. One that raises `WouldBlock` is called again
on a worker thread. `formats.blocking` sees to it that it has changed nothing by then.
"""

import errno
import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Refused(OSError):
    """An errno with a reason that is worth telling the user."""


class Stale(OSError):
    """The node's file was replaced. The kernel answers this by looking the name up again."""

    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "the file was changed or replaced meanwhile")


def read_only() -> Refused:
    return Refused(errno.EROFS, "read-only: only SAFE files, folders and symlinks can be changed")


@dataclass(slots=True)
class Attributes:
    mode: int
    size: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    links: int = 1
    """1 for a folder too, which tells `find` that the number of subfolders is unknown."""
    is_exact: bool = True
    """This is False if the size is a placeholder, because the true one is too costly for a listing."""
    device: int = 0

    @classmethod
    def of(cls, status: os.stat_result, mode: int, size: int) -> "Attributes":
        return cls(
            mode,
            size,
            status.st_uid,
            status.st_gid,
            status.st_atime_ns,
            status.st_mtime_ns,
            status.st_ctime_ns,
        )


_USER = os.geteuid(), os.getegid()


def owned(mode: int, size: int, time_ns: int) -> Attributes:
    """For what has no owner of its own, and so belongs to whoever mounted it."""
    return Attributes(mode, size, *_USER, time_ns, time_ns, time_ns)


class Changes(NamedTuple):
    """None leaves a field as it is."""

    size: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None


class Caller(NamedTuple):
    uid: int
    gid: int


class Writer(NamedTuple):
    """How a program has a file open for writing."""

    reads: bool
    appends: bool
    has_created: bool
    """It has made the file, and has not synced or renamed it since."""


class Node:
    """It is no `ABC`, which would slow down every `isinstance`. mypy enforces the abstract methods."""

    parent: "FolderNode | None"
    shown_name: str
    number = 0
    """The inode number that the entry has in every mount, or 0 if it does not last."""
    inode = 0
    """The number by which the kernel knows the node, or 0 while it does not.

    It is `number`, unless the kernel still had an older version by that.
    """

    @property
    def path(self) -> str:
        """The node's path from the mount's root."""
        return self.parent.path_of(self.shown_name) if self.parent else ""

    @abstractmethod
    def attributes(self) -> Attributes: ...

    def listed_attributes(self) -> Attributes:
        """As `attributes`, but never at the cost of decoding."""
        return self.attributes()

    def change(self, changes: Changes) -> None:
        # After a rename or an unlink, the kernel sends back the time that it was given.
        if changes != Changes(mtime_ns=self.attributes().mtime_ns):
            raise read_only()


class LinkNode(Node):
    @abstractmethod
    def target(self) -> str: ...


class FileNode(Node):
    grows = False
    """Whether the file can grow while it is open, so that `follow` is worth calling."""
    needs_invalidation = False
    """Set when a failed save or a conflict leaves the kernel's cache at odds with the file on disk.

    The FUSE layer then makes the kernel look the name up again, and clears this.
    """

    @abstractmethod
    def open(self, flags: int, *, any_version: bool = False) -> None:
        """Open the file. Each call is paired with a `close`.

        With `any_version`, the node was looked up a moment ago. It then opens even though the file has been
        replaced since, as long as its own version can be read.
        """

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def read(self, offset: int, length: int) -> bytes | bytearray | memoryview: ...

    def expect_open(self) -> bytes | None:
        """It is small, and likely to be opened next. Prepare that, and perhaps return all of its content."""
        return None

    def follow(self) -> None:
        """Take in what was added to an open file since."""
        return

    def write(self, offset: int, data: bytes) -> None:
        raise read_only()

    def flush(self) -> None:
        """A descriptor that could write was closed."""
        return

    def sync(self) -> None:
        return

    @property
    def is_being_rewritten(self) -> bool:
        """Whether it was emptied, and has not been saved since."""
        return False

    def end_rewrite(self) -> None:
        """The program that emptied the file is done with it."""
        return

    def end_write(self) -> None:
        """A program that could write has closed all its descriptors of it, or has truncated it by name."""
        return

    def is_autosave_due(self) -> bool:
        return False

    def autosave(self) -> None:
        """Save a file that stays open. If that fails, its changes are kept for the next try."""
        return

    def cut_short(self, writers: list[Writer]) -> None:
        """The mount has ended under these writers. Half a version must not pass for a whole one."""
        return


Entry = tuple[str, Callable[[], Node | None]]
"""A name in a listing, and a way to get its node, unless that has gone since."""


class FolderNode(Node):
    def path_of(self, name: str) -> str:
        names, folder = [name], self
        while folder.parent:
            names.append(folder.shown_name)
            folder = folder.parent
        return "/".join(reversed(names))

    @abstractmethod
    def lookup(self, name: str) -> Node | None: ...

    @abstractmethod
    def entries(self) -> Sequence[Entry]: ...

    def tables(self) -> "TablesNode | None":
        """All the tables at or below it as one, if it is a folder of the source."""
        return None

    def create(self, name: str, mode: int, caller: Caller) -> FileNode:
        """A new file, already open."""
        raise read_only()

    def make_folder(self, name: str, mode: int, caller: Caller) -> Node:
        raise read_only()

    def make_link(self, name: str, target: str, caller: Caller) -> Node:
        raise read_only()

    def make_special(self, name: str, mode: int, device: int, caller: Caller) -> Node:
        """A new FIFO, socket or device."""
        raise read_only()

    def remove(self, name: str) -> None:
        raise read_only()

    def rename(self, name: str, folder: "FolderNode", new_name: str, flags: int) -> None:
        raise read_only()

    def sync(self) -> None:
        return


class TablesNode(FolderNode):
    @abstractmethod
    def has_tables(self) -> bool:
        """Where there is none, the name `.tables` is free for a real entry."""
