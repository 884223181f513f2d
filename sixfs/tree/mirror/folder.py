"""A mirrored folder: lookups, listings, and new entries that hold no data."""

import errno
import os
import stat
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from formats.blocking import may_block, no_return
from formats.storage.capabilities import capabilities_of, folded
from formats.storage.leftovers import sweep
from formats.storage.syscalls import NOT_SUPPORTED, if_allowed, sync_folder
from sixfs.tree.mirror.attributes import ownership
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.readonly import ContainerFolder, ReadOnlyFile
from sixfs.tree.mirror.special import Link, Special
from sixfs.tree.mirror.tables import TablesFolder
from sixfs.tree.mirror.translation import Claim, private_names
from sixfs.tree.nodes import Attributes, Caller, Changes, Entry, FolderNode, Refused
from sixfs.tree.views.layers import is_folder

if TYPE_CHECKING:
    from formats.ntcf.many.members import Found

QUICK_ENTRIES = 2000
"""A folder with fewer is read in a few milliseconds."""


class Folder(StoredFolder):
    """It shows every file read-only. `documents.namespace` has the subclass that can change them."""

    _tables: "weakref.ref[TablesFolder] | None" = None

    def attributes(self) -> Attributes:
        with suppress(OSError):  # a shell may still be in a folder that is gone
            status = self.status_on_disk()
            self.status = status if stat.S_ISDIR(status.st_mode) else self.status
        return self.listed_attributes()

    def listed_attributes(self) -> Attributes:
        """The listing has just had its status."""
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
            return found and self.child(fd, *found)

    def entries(self) -> Sequence[Entry]:
        if not self.capabilities.has_true_inodes:
            may_block()
        with self.opened() as fd:
            if not os.fstat(fd).st_nlink:
                raise Refused(errno.ENOENT, "the folder has been deleted")
            modes = self._scan(fd)
            private = private_names(modes)
            if self.mirror.is_writable:
                for stored in private:
                    sweep(fd, stored, self.capabilities)
            with self.mirror.lock:
                self.translator.learn(modes)
                names = self.collisions.shown_names(fd, modes)
        listed = self._listed
        return [
            (
                name,
                partial(listed, claim, modes[claim.stored])
                if claim and not private
                else partial(self._looked_up, name),
            )
            for name, claim in names.items()
        ]

    def tables(self) -> TablesFolder:
        def search(expire: Callable[[], None], remark: Callable[[str], None]) -> Iterator["Found"]:
            from sixfs.tree.mirror.table_search import tables_below  # which needs numpy

            return tables_below(self, expire, remark)

        with self.mirror.lock:
            if not (tables := self._tables and self._tables()):
                self._tables = weakref.ref(tables := TablesFolder(self.mirror, self, search))
        return tables

    def make_folder(self, name: str, mode: int, caller: Caller) -> Stored:
        return self._make(name, stat.S_IFDIR, caller, partial(os.mkdir, mode=stat.S_IMODE(mode)))

    def make_link(self, name: str, target: str, caller: Caller) -> Stored:
        return self._make(name, stat.S_IFLNK, caller, partial(os.symlink, target))

    def make_special(self, name: str, mode: int, device: int, caller: Caller) -> Stored:
        return self._make(name, mode, caller, partial(os.mknod, mode=mode, device=device))

    def sync(self) -> None:
        may_block()
        with self.opened() as fd:
            sync_folder(fd)

    def child(self, fd: int, claim: Claim, status: os.stat_result) -> Stored:
        """Return an entry's node, which is the known one if it still fits.

        The caller holds the mirror's lock, and has this folder open as `fd`.
        """
        kind = self.node_class(fd, claim, status)
        known = self.children.get(claim.stored)
        if not (known and type(known) is kind and known.layers == claim.layers and known.matches(status)):
            known = None
        if known and not isinstance(known, FolderNode):
            return known
        is_volume = stat.S_ISDIR(status.st_mode) and status.st_dev != os.fstat(fd).st_dev
        scope = self.scope._replace(volume=None) if is_volume else self.scope
        number = self.mirror.numbering.number(scope, claim.stored, status, fd, claim.stored)
        if known and (number == known.number or isinstance(known, ContainerFolder)):
            known.number = number  # a container stays through its versions, so that a shell can stay in it
            return known
        node = self.children[claim.stored] = kind(self.mirror, self, claim, status)
        node.number = number
        if isinstance(node, Folder):
            if is_volume:
                with node.opened() as top:
                    node.volume, node.capabilities = number, capabilities_of(top)
            if isinstance(known, Folder) and known.mirror is node.mirror:
                node._take_over(known)
        return node

    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        """Choose the class of an entry's node. A subfolder has this folder's class."""
        mode = status.st_mode
        if stat.S_ISDIR(mode):
            return type(self)
        if stat.S_ISLNK(mode):
            return Link
        if not stat.S_ISREG(mode):
            return Special
        return ContainerFolder if is_folder(claim.layers) else ReadOnlyFile

    def _scan(self, fd: int) -> dict[str, int]:
        """Return the names on disk, each with S_IFREG or 0, and those that a save is bringing there."""
        new, started = self.names_not_on_disk(), time.monotonic()
        with os.scandir(fd) as found:
            entries = list(islice(found, QUICK_ENTRIES))
            if len(entries) == QUICK_ENTRIES:
                may_block()
                entries += found
            modes = {entry.name: stat.S_IFREG * entry.is_file(follow_symlinks=False) for entry in entries}
        if not self.capabilities.has_true_inodes:
            modes = {name: mode for name, mode in modes.items() if not self.is_silly_name(name)}
        with self.mirror.lock:
            saved = [name for name, child in self.children.items() if child.was_saving_since(started)]
        if saved:  # one may have been opened under another spelling than the listed one
            spellings = set(map(folded, modes))
            saved = [name for name in saved if name in modes or folded(name) not in spellings]
        return modes | dict.fromkeys(new + saved, stat.S_IFREG)

    def _take_over(self, earlier: "Folder") -> None:
        """Another folder had this name. Its open files go on here, and so does a shell that is in it."""
        self.children, self.collisions = earlier.children, earlier.collisions
        self.open_documents = earlier.open_documents
        for child in self.children.values():
            child.parent = child.home = self
            if not isinstance(child, Folder) or child.volume == earlier.volume:
                child.capabilities = self.capabilities

    def _listed(self, claim: Claim, mode: int) -> Stored | None:
        """Return the node of a name that only `claim` wants, in a folder that had no journal.

        That spares a lookup, unless the entry has gone or changed its type since.
        """
        with suppress(Refused), self.mirror.lock, self.opened() as fd:
            status = self._status_of(fd, claim.stored)
            if status and stat.S_ISREG(status.st_mode) == bool(mode):
                return self.child(fd, claim, status)
        return self._looked_up(claim.shown)

    def _looked_up(self, name: str) -> Stored | None:
        try:
            return self.lookup(name)
        except Refused as error:
            self.mirror.problems.report(self.path_of(name), error.strerror or "")
            return None

    def _make(self, name: str, mode: int, caller: Caller, make: Callable[..., None]) -> Stored:
        self.mirror.writable()
        with self.mirror.lock, self.opened() as fd:
            claim = self.free_claim(fd, name, mode)
            no_return()
            try:
                make(claim.stored, dir_fd=fd)
            except OSError as error:
                if stat.S_ISDIR(mode) or not self._is_refusal(error):
                    raise
                with suppress(OSError):  # exfat-fuse and rclone make a plain file, and then fail
                    os.unlink(claim.stored, dir_fd=fd)
                kind = "symlinks" if stat.S_ISLNK(mode) else "FIFOs, sockets or devices"
                raise Refused(errno.EPERM, f"the source's filesystem has no {kind}") from None
            self.translator.admit(claim.stored)
            node = self.child(fd, claim, os.stat(claim.stored, dir_fd=fd, follow_symlinks=False))
            if owner := ownership(caller, fd):
                with if_allowed():
                    node.status = node.change_on_disk(owner)
            return node

    def _is_refusal(self, error: OSError) -> bool:
        is_vague = error.errno in (errno.EIO, errno.EPERM) and not self.capabilities.has_true_inodes
        return is_vague or error.errno in NOT_SUPPORTED
