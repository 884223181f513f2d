"""The base classes of the nodes that stand for an entry on disk, and how such an entry is reached."""

import errno
import os
import time
from contextlib import suppress
from weakref import WeakValueDictionary

from formats.errors import failure
from formats.storage.capabilities import Capabilities
from formats.storage.leftovers import SILLY_NAME
from formats.storage.probing import takes_name
from sixfs.tree.mirror.attributes import apply_changes
from sixfs.tree.mirror.collisions import Collisions
from sixfs.tree.mirror.descriptors import OpenFolder, OpenPlace, kept_folders, walk
from sixfs.tree.mirror.numbering import Scope
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim, Translator
from sixfs.tree.nodes import Changes, FolderNode, Node, Refused, Stale
from sixfs.tree.views.layers import Layers


def signature(status: os.stat_result) -> tuple[int, ...]:
    """Return the fields that differ between any two versions of a file, with the change time last."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Stored(Node):
    """An entry of a mirrored folder."""

    def __init__(
        self, mirror: Mirror, parent: "StoredFolder | None", claim: Claim, status: os.stat_result
    ) -> None:
        super().__init__()
        self.mirror = mirror
        self.parent = self.home = parent
        """`home` is the folder on disk, and `parent` the folder in the mount.

        They differ only for a container that is the mount's root, which has a home but no parent.
        """
        self.name, self.shown_name, self.layers = claim
        self.status = status
        self.capabilities: Capabilities = parent.capabilities if parent else mirror.capabilities
        """Those of the filesystem that holds the entry, or for a folder, that holds its entries."""

    @property
    def stored_path(self) -> str:
        """Its path on disk, from the folder that is mirrored."""
        return self.home.path_of(self.name) if self.home else ""

    def matches(self, status: os.stat_result) -> bool:
        """Whether this node can go on standing for the entry that has `status`. The mirror is locked."""
        return signature(status) == signature(self.status)

    def place(self) -> OpenPlace:
        """A descriptor of the folder that holds it, and its name there, for a `with` block."""
        with self.mirror.lock:
            folder = self.home.opened() if self.home else OpenFolder(os.dup(self.mirror.root_fd))
            return OpenPlace((folder, self.name))

    def status_on_disk(self) -> os.stat_result:
        """Return the status of whatever has this node's name now. If nothing has, the node is stale."""
        try:
            with self.mirror.lock, self.place() as (fd, name):
                self.mirror.loop_guard.avoid(fd, name)
                return os.stat(name, dir_fd=fd, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            raise Stale from None

    def change_on_disk(self, changes: Changes) -> os.stat_result:
        with self.place() as (dir_fd, name):
            fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=dir_fd)
        try:
            apply_changes(f"/proc/self/fd/{fd}", changes, os.fstat(fd))
            return os.fstat(fd)
        finally:
            os.close(fd)

    @property
    def is_on_disk(self) -> bool:
        """This is False only for a new file before its first save."""
        return True

    def was_saving_since(self, moment: float) -> bool:
        """Whether a save runs now, or ended after `moment` on the monotonic clock.

        A save may rename a file over this one. A scan can miss the name then, and on FUSE so can a stat.
        """
        return False

    @property
    def is_listed(self) -> bool:
        """Whether lookups still lead to this node."""
        return self.home is None or self.home.children.get(self.name) is self

    def unlist(self) -> None:
        with self.mirror.lock:
            if self.home and self.is_listed:
                del self.home.children[self.name]

    def moved(self, folder: "StoredFolder", claim: Claim, dir_fd: int) -> None:
        """The mount has renamed it. The mirror is locked."""
        self.parent = self.home = folder
        self.capabilities = folder.capabilities
        self.name, self.shown_name, _ = claim
        folder.children[self.name] = self
        self.number = self.inode or self.number
        self.mirror.numbering.renamed(self.number, folder.scope, self.name, self.status)
        with suppress(OSError):
            status = os.stat(self.name, dir_fd=dir_fd, follow_symlinks=False)
            if signature(status)[:-1] == signature(self.status)[:-1]:
                self.status = status

    def let_go(self) -> None:
        """The mount is about to delete or replace it. If it is open, make that independent of the disk.

        Without true inodes, an open file is lost with its name, or else lingers and keeps its folder there.
        """
        return

    def removed(self) -> None:
        """The mount has deleted or replaced it. The mirror is locked."""
        self.mirror.numbering.removed(self.number)
        self.unlist()


class StoredFolder(Stored, FolderNode):
    """The part of a folder that its entries need. `folder.Folder` adds lookups and listings."""

    def __init__(
        self, mirror: Mirror, parent: "StoredFolder | None", claim: Claim, status: os.stat_result
    ) -> None:
        super().__init__(mirror, parent, claim, status)
        self.collisions = Collisions(Translator(mirror.depth), self._status_of)
        self.children: WeakValueDictionary[str, Stored] = WeakValueDictionary()
        """The entries' nodes by their names on disk. Each stays for as long as the kernel remembers it."""
        self.open_documents: dict[str, Stored] = {}
        """By their folded names, so that another spelling of one can find it."""
        self._known_route = -1, "", b""
        self.volume: int = parent.volume if parent else 0
        """If the folder is on another filesystem than the root, the number of that one's top."""

    @property
    def scope(self) -> Scope:
        return Scope(self.number, self.volume if self.capabilities.has_true_inodes else None)

    def is_silly_name(self, stored: str) -> bool:
        """Whether it is what the filesystem calls a file that was deleted while it was open."""
        return not self.capabilities.has_true_inodes and bool(SILLY_NAME.fullmatch(stored))

    @property
    def translator(self) -> Translator:
        return self.collisions.translator

    def names_not_on_disk(self) -> list[str]:
        with self.mirror.lock:
            return [name for name, child in self.children.items() if not child.is_on_disk]

    def free_claim(self, fd: int, name: str, mode: int, layers: Layers = (), suffix: str = "") -> Claim:
        """Choose a new entry's name on disk. It must not take the place of any other, shown or hidden."""
        claim = self.translator.new_claim(name, mode, layers, suffix)
        if len(os.fsencode(claim.stored)) > self.capabilities.name_max:
            raise failure(errno.ENAMETOOLONG)
        if not takes_name(fd, claim.stored, self.capabilities):
            raise Refused(errno.EINVAL, "the source's filesystem does not allow a character of this name")
        if self.collisions.resolve(fd, name):
            raise failure(errno.EEXIST)
        if self._status_of(fd, claim.stored):
            raise Refused(errno.EEXIST, f"on disk, {claim.stored} is taken by an entry that is not shown so")
        return claim

    def forget(self, stored: str) -> None:
        """The mount has deleted or renamed the entry of this name."""
        self.translator.dismiss(stored)
        self.collisions.forget(stored)

    def _status_of(self, fd: int, stored: str) -> os.stat_result | None:
        """The mirror is locked, so a save that has hidden the name cannot end before this does."""
        self.mirror.loop_guard.avoid(fd, stored)
        if (child := self.children.get(stored)) and not child.is_on_disk:
            return child.status
        if child or os.access(stored, os.F_OK, dir_fd=fd, follow_symlinks=False):  # cheaper than an exception
            try:
                return os.stat(stored, dir_fd=fd, follow_symlinks=False)
            except FileNotFoundError:
                pass
        return child.status if child and child.was_saving_since(time.monotonic()) else None

    def path_of(self, name: str) -> str:
        return self._route()[1] + name

    def moved(self, folder: "StoredFolder", claim: Claim, dir_fd: int) -> None:
        super().moved(folder, claim, dir_fd)
        self.mirror.moves.count += 1

    def open_folder(self) -> int:
        """Open the folder by walking down from the root, following no symlink. The caller closes it."""
        with self.mirror.lock:
            return walk(self.mirror.root_fd, self._route()[2], self.mirror.loop_guard)

    def opened(self) -> OpenFolder:
        """A descriptor of the folder, for a `with` block."""
        return kept_folders.get_or_open(self, self.open_folder)

    def _route(self) -> tuple[int, str, bytes]:
        """The count of moves that it holds for, what its entries' paths start with, and its path on disk."""
        route, moves = self._known_route, self.mirror.moves.count
        if route[0] != moves:
            names, folder = [], self
            while folder.home:
                names.append(folder.name)
                folder = folder.home
            path = "/".join(reversed(names))
            route = self._known_route = moves, path and f"{path}/", os.fsencode(path or ".")
        return route
