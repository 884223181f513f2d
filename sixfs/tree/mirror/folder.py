"""A mirrored folder: lookups, listings, and new subfolders and symlinks."""

import errno
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from formats.blocking import may_block
from formats.storage.pending import sweep
from sixfs.tree.mirror.attributes import ownership
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.readonly import ContainerFolder, ReadOnlyFile
from sixfs.tree.mirror.translation import Claim, is_private
from sixfs.tree.nodes import (
    Attributes,
    Caller,
    Changes,
    Entry,
    LinkNode,
    Refused,
)
from sixfs.tree.views.nested import is_folder


class Link(Stored, LinkNode):
    def attributes(self) -> Attributes:
        return Attributes.of(self.status, self.status.st_mode, self.status.st_size)

    def target(self) -> str:
        with self.place() as (dir_fd, name):
            return os.readlink(name, dir_fd=dir_fd)

    def change(self, changes: Changes) -> None:
        self.mirror.writable()
        with self.mirror.lock:
            self.status = self.change_on_disk(changes)


class Folder(StoredFolder):
    """It shows every file read-only. `documents.namespace` has the subclass that can change them."""

    def attributes(self) -> Attributes:
        with suppress(OSError):  # a shell may still be in a folder that is gone
            status = self.status_on_disk()
            self.status = status if stat.S_ISDIR(status.st_mode) else self.status
        mode = self.status.st_mode | (0 if self.parent else stat.S_IXUSR)  # `sixfs status` looks in the root
        return Attributes.of(self.status, mode, self.status.st_size)

    def matches(self, status: os.stat_result) -> bool:
        self.status = status
        return True

    def change(self, changes: Changes) -> None:
        self.mirror.writable()
        self.change_on_disk(changes)

    def lookup(self, name: str) -> Stored | None:
        with self.mirror.lock, self.opened() as fd:
            found = self.collisions.resolve(fd, name)
            return found and self.child(*found)

    def entries(self) -> Sequence[Entry]:
        may_block()
        with self.opened() as fd:
            if not os.fstat(fd).st_nlink:
                raise Refused(errno.ENOENT, "the folder has been deleted")
            with os.scandir(fd) as found:
                modes = {entry.name: stat.S_IFREG * entry.is_file(follow_symlinks=False) for entry in found}
            if self.mirror.is_writable:
                for stored in filter(is_private, modes):
                    sweep(fd, stored)
            modes |= dict.fromkeys(self.names_not_on_disk(), stat.S_IFREG)
            with self.mirror.lock:
                self.translator.learn(modes)
                names = self.collisions.shown_names(fd, modes)
        return [(name, partial(self._listed, name)) for name in names]

    def make_folder(self, name: str, mode: int, caller: Caller) -> Stored:
        return self._make(name, stat.S_IFDIR, caller, partial(os.mkdir, mode=stat.S_IMODE(mode)))

    def make_link(self, name: str, target: str, caller: Caller) -> Stored:
        return self._make(name, stat.S_IFLNK, caller, partial(os.symlink, target))

    def sync(self) -> None:
        may_block()
        with self.opened() as fd:
            os.fsync(fd)

    def child(self, claim: Claim, status: os.stat_result) -> Stored:
        """Return an entry's node, which is the known one if it still fits.

        The caller holds the mirror's lock.
        """
        kind = self.node_class(claim, status.st_mode)
        known = self.children.get(claim.stored)
        if known and type(known) is kind and known.layers == claim.layers and known.matches(status):
            return known
        node = self.children[claim.stored] = kind(self.mirror, self, claim, status)
        return node

    def node_class(self, claim: Claim, mode: int) -> type[Stored]:
        """Choose the class of an entry's node. A subfolder has this folder's class."""
        if stat.S_ISDIR(mode):
            return type(self)
        if stat.S_ISLNK(mode):
            return Link
        return ContainerFolder if is_folder(claim.layers) else ReadOnlyFile

    def _listed(self, name: str) -> Stored | None:
        try:
            return self.lookup(name)
        except Refused as error:
            self.mirror.problems.report(self.path_of(name), error.strerror or "")
            return None

    def _make(self, name: str, mode: int, caller: Caller, make: Callable[..., None]) -> Stored:
        self.mirror.writable()
        with self.mirror.lock, self.opened() as fd:
            claim = self.free_claim(fd, name, mode)
            make(claim.stored, dir_fd=fd)
            self.translator.admit(claim.stored)
            node = self.child(claim, os.stat(claim.stored, dir_fd=fd, follow_symlinks=False))
            if (owner := ownership(caller, fd)) != Changes():
                with suppress(PermissionError):
                    node.status = node.change_on_disk(owner)
            return node
