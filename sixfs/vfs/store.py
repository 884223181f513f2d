"""What the filesystem asks of a store, and how one store wraps another.

Any method may be called from several threads at once. One that raises `WouldBlock` is called again on a
worker thread, and `formats.blocking` sees to it that it has changed nothing by then.
"""

import errno
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping

from formats import Source
from formats.blocking import Lock
from formats.errors import failure
from formats.names import NAME_MAX
from formats.safe import Keyring
from formats.storage.capabilities import REMOTE, Capabilities
from sixfs.vfs.entries import Blueprint, Changes, Entry, Stat, read_only

Changed = Callable[[Entry, str | None], None]
"""Hears that a name in a folder may mean something else now. None stands for all that is below the folder."""


class Opened:
    """The content of a file that is open for reading. All of the file's users share one."""

    source: Source
    grows = False
    """Whether the file can grow while it is open, so that `follow` is worth calling."""

    def close(self) -> None:
        return

    def follow(self, entry: Entry, found: Entry) -> None:
        """Go on with `found`, a version that only adds to this one, and have `entry` stand for that."""
        return

    def let_go(self, *, is_ours: bool = True) -> None:
        """Stay readable if the file is deleted or replaced: by the mount, which is about to, or by others."""
        return


class Draft(Opened):
    """The next version of a file. Its `OpenFile` decides when it is saved, and holds the lock."""

    replaces_older = False
    """Whether a new file may have taken an older one's name, so that it must not be saved while empty."""
    can_retry = True
    """Whether the changes outlast a save that failed."""
    saves_whole = True
    """Whether a save costs so much that a large copy is left to finish first."""

    @property
    @abstractmethod
    def is_modified(self) -> bool: ...

    @property
    @abstractmethod
    def size_in_memory(self) -> int: ...

    @abstractmethod
    def stat(self) -> Stat: ...

    @abstractmethod
    def begin(self, *, empty: bool, is_opening: bool) -> bool:
        """A program opens or truncates it. Refuse what could never be saved, and empty it if that is asked.

        The result is True if the draft must be saved before it takes any new text.
        """

    @abstractmethod
    def read(self, offset: int, length: int) -> bytes | bytearray | memoryview: ...

    @abstractmethod
    def write(self, offset: int, data: bytes) -> None: ...

    @abstractmethod
    def truncate(self, size: int) -> None: ...

    @abstractmethod
    def spill(self) -> None:
        """Move what it can out of memory, since the mount's budget is spent."""

    def prepare_save(self, *, sync: bool) -> None:
        """Call `may_block()` if the save would be slow. This changes nothing."""
        return

    @abstractmethod
    def save(self, *, sync: bool) -> None:
        """Make the changes the file's next version, all or nothing. With `sync`, make that durable."""

    @abstractmethod
    def store_unfinished(self) -> str:
        """Store the unsaved content in a copy beside the file, and return the copy's name.

        A later call brings the same copy up to date, and the file's next save removes it.
        """

    @abstractmethod
    def rename_unfinished(self) -> str:
        """Give the file the name of such a copy, and return that. It will not be used again."""

    def abandon(self) -> None:
        """A write was lost, so what is left will never be saved."""
        return

    def moved(self) -> None:
        """Its entry has another name now, or if that is dropped, only names that the mount has not met."""
        return

    def removed(self) -> None:
        """The mount has deleted or replaced the file. It can be used until it is closed."""
        return


class Store:
    """Where entries come from. One that overrides none of the second group of methods is read-only.

    A folder's entries are asked of `folder.inside`, and all else about an entry of `entry.store`.
    """

    def scan(self, folder: Entry) -> Mapping[str, int]:
        """Return the folder's names, each with S_IFREG, S_IFDIR or 0. A lookup may find some to be gone."""
        return {}

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        """Return a new entry, which need not be complete. A name that `is_listed` comes from a scan."""
        return None

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        """Complete an entry from `lookup`, once for each version. Done `cheaply`, it may lack its size."""
        return

    def current(self, entry: Entry) -> Entry | None:
        """Return what has the entry's stored name now. That is the entry itself if nothing has changed."""
        return entry

    def continues(self, entry: Entry, found: Entry) -> bool:
        """Return whether `entry` can go on standing for `found`, another version. If so, update it."""
        return False

    def is_appended(self, entry: Entry, found: Entry) -> bool:
        """Whether `found` may be the same file with nothing taken away."""
        return False

    def is_same_entry(self, one: Entry, other: Entry) -> bool:
        """Whether the two are one entry, in a store that takes `a.txt` and `A.TXT` for the same name."""
        return one is other

    def capabilities(self, folder: Entry) -> Capabilities:
        return REMOTE

    def keyring(self, entry: Entry) -> Keyring | None:
        """Return the keyring for a file's outermost format, if that is not the mount's own."""
        return None

    def xattrs(self, entry: Entry) -> Mapping[str, bytes]:
        return {}

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        """Open the entry's version, or raise `Stale` if its name has another by now.

        With `any_version`, it opens all the same, as long as its own version can be read.
        """
        raise NotImplementedError

    def prefetch(self, entry: Entry) -> bytes | None:
        """A small file is likely to be opened next. Prepare that, and perhaps return all of its content."""
        return None

    def readlink(self, entry: Entry) -> str:
        raise NotImplementedError

    def watch(self, folder: Entry, changed: Changed) -> bool:
        """Report every change of the folder's names from now on, or return False if that cannot be done."""
        return False

    def holds(self, folder: Entry, name: str) -> bool:
        """Whether a watch would report the end of this miss, or with no name, a change of the listing."""
        return True

    def events(self) -> int | None:
        """Return a descriptor that is readable while `read_events` has something to report."""
        return None

    def read_events(self) -> None:
        return

    def keep_house(self) -> None:
        """This is called twice a second."""
        return

    def space(self) -> os.statvfs_result:
        return os.statvfs_result((4096, 4096, 0, 0, 0, 0, 0, 0, 0, NAME_MAX))

    def close(self) -> None:
        return

    # Changes. The filesystem has locked and pinned the entries, and afterwards updates what it remembers.

    def check_writable(self) -> None:
        raise read_only()

    def new_lock(self) -> Lock:
        """Return the lock that guards a file's draft."""
        return Lock()

    def reserve(self, folder: Entry, name: str) -> None:
        """A new entry is about to take this name. Raise if it cannot."""
        return

    def create(self, folder: Entry, name: str, blueprint: Blueprint) -> tuple[Entry, Draft]:
        """Return the complete entry of a new file, and its draft."""
        raise read_only()

    def edit(self, entry: Entry) -> Draft:
        raise read_only()

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        """Make a folder, a symlink, a FIFO, a socket or a device."""
        raise read_only()

    def change(self, entry: Entry, changes: Changes) -> None:
        raise read_only()

    def set_xattr(self, entry: Entry, name: str, value: bytes | None) -> None:
        """None removes it."""
        raise read_only()

    def link(self, entry: Entry, folder: Entry, name: str) -> None:
        """Give an entry another name, and bring its version and its count of links up to date."""
        raise failure(errno.EPERM)  # as on FAT: git, GIO and editors then rename or copy instead

    def remove(self, entry: Entry) -> None:
        """If the entry has other names, this brings it up to date too."""
        raise read_only()

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        """Move `entry`, and set its `folder` and `stored`. If it is `target`, only the spelling changes."""
        raise read_only()

    def sync(self, entry: Entry) -> None:
        """Make a folder's names durable, or a file that has no draft."""
        return

    def probe(self, folder: Entry) -> None:
        """Change nothing, but wait for whatever a save in this folder would have to wait for."""
        return

    def has_uncommitted(self) -> bool:
        return False

    def is_commit_due(self) -> bool:
        return False

    def commit(self) -> None:
        """Store the changes that belong to no single file's save."""
        return


_OPERATIONS = [name for name in vars(Store) if not name.startswith("_")]


class Layer(Store):
    """A store over another. Whatever it does not override goes straight to the inner store, at no cost."""

    def __init__(self, inner: Store) -> None:
        self.inner = inner
        for name in _OPERATIONS:
            if getattr(type(self), name) is getattr(Store, name):
                setattr(self, name, getattr(inner, name))
