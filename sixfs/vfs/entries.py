"""An entry of a folder, which is what the stores, the layers and the kernel talk about."""

import errno
import os
from enum import IntEnum
from stat import S_ISREG
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from sixfs.keys.vault.naming import Meaning
    from sixfs.vfs.files import OpenFile
    from sixfs.vfs.store import Store
    from sixfs.views.layers import Layers

_USER = os.geteuid(), os.getegid()


class Refused(OSError):
    """An errno with a reason that is worth telling the user."""


class Stale(OSError):
    """The entry's file was replaced. The kernel answers this by looking the name up again."""

    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "the file was changed or replaced meanwhile")


def read_only() -> Refused:
    return Refused(errno.EROFS, "read-only: only SAFE files, folders and symlinks can be changed")


class Stat(NamedTuple):
    mode: int
    size: int | None
    """It is None while the true size is too costly for a listing."""
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    links: int = 1
    """A folder has 1 too, which tells `find` that the number of subfolders is unknown."""
    device: int = 0


def owned(mode: int, size: int | None, time_ns: int, links: int = 1) -> Stat:
    """Describe something that has no owner of its own, and so belongs to whoever mounted it."""
    return Stat(mode, size, *_USER, time_ns, time_ns, time_ns, links)


class Changes(NamedTuple):
    """What `chmod`, `chown` and `utimes` ask for. None leaves a field as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None

    def times(self, old: Stat) -> tuple[int, int]:
        return (
            old.atime_ns if self.atime_ns is None else self.atime_ns,
            old.mtime_ns if self.mtime_ns is None else self.mtime_ns,
        )


class Caller(NamedTuple):
    uid: int
    gid: int


class Blueprint(NamedTuple):
    """What a new entry is to be. The mode has its type."""

    mode: int
    caller: Caller
    target: str = ""
    device: int = 0


class Trust(IntEnum):
    """How far the last answer about an entry can be relied on."""

    NONE = 0
    """No change would be reported. The kernel keeps the answer for a second."""
    LOST = 1
    """As above, but the kernel was once told to keep it for good."""
    SUSPECT = 2
    """Changes are reported, and one has been."""
    FRESH = 3
    """Changes are reported, and there has been none."""


NONE, LOST, SUSPECT, FRESH = Trust


class Dentries:
    """What the filesystem remembers of one folder's names."""

    __slots__ = ("changes", "children", "listing", "misses", "open")

    def __init__(self) -> None:
        self.children: WeakValueDictionary[str, Entry] = WeakValueDictionary()
        """An entry stays for as long as the kernel, or an open file, has it."""
        self.misses: set[str] = set()
        self.listing: list[str] | None = None
        self.open: dict[str, Entry] = {}
        """If it is not watched, its open files by their folded names, for another spelling to find."""
        self.changes = 0
        """An answer is trusted only if this count stood still while the store was asked."""

    def entries(self) -> list["Entry"]:
        return [entry for reference in self.children.valuerefs() if (entry := reference())]


class Entry:
    """A name in a folder, and one version of what it names. A store makes it, and each layer may amend it.

    The kernel never asks twice for a file's size. So a file that is replaced gets a new entry, and the old
    one is stale. A folder keeps its entry through its versions, so that a shell can stay in it.
    """

    __slots__ = (
        *("__weakref__", "folder", "stored", "stat", "version", "ref", "store", "inside", "is_volatile"),
        *("name", "layers", "decoded", "key", "meaning", "xattrs", "other_names"),
        *("number", "inode", "trust", "dentries", "file", "pins", "saved_at", "is_new", "is_dropped"),
    )

    def __init__(self, folder: "Entry | None", stored: str, stat: Stat, version: Any, ref: Any) -> None:
        self.folder: Entry = folder  # type: ignore[assignment]
        """Only the top of a store has none."""
        self.stored = self.name = stored
        """`stored` is its name in the store at the bottom, and `name` the one that is shown."""
        self.stat = stat
        self.version = version
        """It differs when the content or the attributes do. It is None if a listing gave only the name."""
        self.ref = ref
        """The store at the bottom keeps here what it needs to reach the entry."""
        self.decoded: Any = None
        """The layer that decodes the entry keeps here what it has found out."""
        self.layers: Layers = ()
        self.meaning: Meaning | None = None
        """In a vault, what its stored name says."""
        self.xattrs: tuple[Any, dict[str, bytes]] | None = None
        """A version, and its extended attributes."""
        self.key = 0
        """A number that stands for the file whatever its name, or 0 if the store has none."""
        self.is_volatile = False
        """Whether it can change without a word from its folder's watch."""
        self.store: Store = folder and folder.inside  # type: ignore[assignment]
        """The store that answers for this entry."""
        self.inside: Store = self.store
        """The store that answers for what is in it."""

        # The rest belongs to the filesystem.
        self.number = 0
        """The inode number that it has in every mount."""
        self.inode = 0
        """The number by which the kernel knows it, if it does. An older version may still hold `number`."""
        self.trust = NONE
        self.dentries: Dentries = None  # type: ignore[assignment]
        """Only a folder has these."""
        self.other_names: dict[tuple[Entry, str], Entry] | None = None
        """If it has hard links: by folder and name, what the lookups of those have found."""
        self.file: OpenFile | None = None
        self.pins = 0
        """While the mount itself is changing the entry, the store is not asked about it."""
        self.saved_at = 0.0
        self.is_new = False
        """Whether it has been created, and is not in the store yet."""
        self.is_dropped = False
        """Whether lookups no longer lead to it."""

    @property
    def is_removed(self) -> bool:
        return not self.stat.links

    @property
    def is_stored_as_file(self) -> bool:
        return bool(self.layers) or S_ISREG(self.stat.mode)

    @property
    def path(self) -> str:
        """Its path from the mount's root, which has no name."""
        names, entry = [], self
        while entry.name:
            names.append(entry.name)
            entry = entry.folder
        return "/".join(reversed(names))

    @property
    def stored_path(self) -> str:
        """Its path from the top of the store."""
        names, entry = [], self
        while entry.folder:
            names.append(entry.stored)
            entry = entry.folder
        return "/".join(reversed(names))

    def stand_at(self, found: "Entry") -> None:
        """Go by another of the file's names."""
        self.folder, self.stored, self.name, self.meaning = (
            found.folder,
            found.stored,
            found.name,
            found.meaning,
        )

    def path_of(self, name: str) -> str:
        return f"{self.path}/{name}" if self.name else name

    def adopt(self, found: "Entry") -> None:
        """Stand for a later version from now on."""
        self.version, self.stat, self.ref = found.version, found.stat, found.ref


def top(store: "Store", stat: Stat, version: Any, ref: Any) -> Entry:
    """Make the entry of the folder at the top of a store."""
    entry = Entry(None, "", stat, version, ref)
    entry.store = entry.inside = store
    entry.dentries = Dentries()
    return entry
