"""The store of a folder on disk. It shows what is there as it is, and changes no file's content."""

import errno
import os
import stat
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from formats.blocking import may_block, no_return
from formats.errors import failure
from formats.paths import READABLE, SEARCHABLE, Descriptor, path_to
from formats.source import FileSource
from formats.storage import syscalls
from formats.storage.capabilities import Capabilities, capabilities_of, folded
from formats.storage.copies import CopyableFile
from formats.storage.identity import signature
from formats.storage.leftovers import age
from formats.storage.links import links_of
from formats.storage.probing import probe, takes_name
from sixfs.stores.disk.attributes import apply_changes, give_to, stat_of, take_status
from sixfs.stores.disk.descriptors import walk
from sixfs.stores.disk.files import DiskFile
from sixfs.stores.disk.keys import Volume, key_of
from sixfs.stores.disk.listing import delete_leftovers, kinds_in
from sixfs.stores.disk.loops import LoopGuard
from sixfs.stores.disk.reclaiming import Reclaimer
from sixfs.stores.disk.watching import Watcher
from sixfs.vfs import entries
from sixfs.vfs.entries import SUSPECT, Blueprint, Changes, Entry, Refused, Stale
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.store import Changed, Store

QUICK_TO_DELETE = 1 << 20
"""The time that a filesystem takes to free a file grows with its size."""
KEPT_FOLDERS = 8
SETTLING = 2.0
"""On a remote source, a new time alone counts as a change only after this many seconds."""
GONE = FileNotFoundError, NotADirectoryError

Opener = Callable[[int, str], CopyableFile]


class Disk(Store):
    """An entry's version is its `signature`. Each request walks from the top, so others can change all of it.

    Only the last few folders stay open, for a moment, and only while a watch would tell of their move.
    """

    def __init__(self, fs: Filesystem, root_fd: int, loop_guard: LoopGuard) -> None:
        self.root_fd, self.reclaimer = root_fd, Reclaimer()
        self.sweeps = False
        """Whether a listing clears away the temporary files of writers that have died."""
        self._fs, self._loop_guard = fs, loop_guard
        self._lock = threading.RLock()  # held to rename, and to walk, so that no path is used after its end
        self._kept: dict[Entry, Descriptor] = {}
        self._watcher: Watcher | None = None
        status = os.fstat(root_fd)
        self.top = entries.top(self, stat_of(status, status.st_mode, status.st_size), signature(status), None)
        self.top.ref = Volume(self.top, status.st_dev, capabilities_of(root_fd))

    def descriptor(self, folder: Entry) -> int:
        """Return a descriptor through which the folder's entries can be reached."""
        if (fd := self._kept.get(folder)) is None or folder.trust < SUSPECT:
            with self._lock:
                self._kept.pop(folder, None)
                fd = self._walk(folder, SEARCHABLE, self._kept)
                if folder.trust >= SUSPECT:
                    if len(self._kept) == KEPT_FOLDERS:
                        del self._kept[next(iter(self._kept))]
                    self._kept[folder] = fd
        return fd

    def opened(self, folder: Entry) -> int:
        """Return a descriptor of the folder that has this path now, which can be read and synced too."""
        with self._lock:
            return self._walk(folder, READABLE, {})

    def capabilities(self, folder: Entry) -> Capabilities:
        return folder.ref.capabilities  # type: ignore[no-any-return]

    def scan(self, folder: Entry) -> dict[str, int]:
        capabilities = self.capabilities(folder)
        if not capabilities.has_true_inodes:
            may_block()
        return kinds_in(self.descriptor(folder), capabilities, sweeps=self.sweeps)

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        fd = self.descriptor(folder)
        self._loop_guard.avoid(fd, name)
        if is_listed or os.access(name, os.F_OK, dir_fd=fd, follow_symlinks=False):  # cheaper than an error
            try:
                return _entry(folder, name, os.stat(name, dir_fd=fd, follow_symlinks=False), fd)
            except FileNotFoundError:
                pass
        return None

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        status, volume, entry.ref = entry.ref, entry.folder.ref, None
        entry.key = key_of(volume, status, self.descriptor(entry.folder), entry.stored)
        if stat.S_ISDIR(status.st_mode):
            if status.st_dev != volume.device:
                volume = Volume(entry, status.st_dev, capabilities_of(self.descriptor(entry)))
            entry.ref = volume

    def current(self, entry: Entry) -> Entry | None:
        try:
            if entry is self.top:
                status = os.fstat(fd := self.root_fd)
            else:
                fd = self.descriptor(entry.folder)
                if entry.dentries and not entry.layers:
                    self._loop_guard.avoid(fd, entry.stored)
                status = os.stat(entry.stored, dir_fd=fd, follow_symlinks=False)
        except GONE:
            return None
        return entry if signature(status) == entry.version else _entry(entry.folder, entry.stored, status, fd)

    def continues(self, entry: Entry, found: Entry) -> bool:
        """A socket's listener is found by its inode, which must outlast a touch or a chmod in the source."""
        status, kind = found.ref, stat.S_IFMT(found.stat.mode)
        if kind == stat.S_IFREG:
            is_open_and_plain = entry.file and entry.file.users and not entry.layers
            has_grown = self.is_appended(entry, found) and status.st_size > entry.version[2]
            return bool(is_open_and_plain and has_grown) or self._may_be_fetching(entry, found)
        is_alike = kind == stat.S_IFMT(entry.stat.mode) and status.st_rdev == entry.stat.device
        if kind == stat.S_IFLNK or not is_alike:
            return False
        if kind == stat.S_IFDIR and entry is not self.top:
            key = key_of(entry.folder.ref, status, self.descriptor(entry.folder), entry.stored)
            if key != entry.key or status.st_dev != entry.ref.device:
                return False
        entry.version, entry.stat = found.version, found.stat
        return True

    def is_appended(self, entry: Entry, found: Entry) -> bool:
        old, new = entry.version, found.version
        return bool(old[:2] == new[:2] and old[2] <= new[2])

    def is_same_entry(self, one: Entry, other: Entry) -> bool:
        """Both paths lead somewhere. If their folders list only one spelling of each step, that is one place.

        Inode numbers cannot tell: exfat-fuse gives each spelling its own.
        """
        steps = []
        while one is not other:
            if not (one.folder and other.folder) or one.is_new or other.is_new:
                return False
            if folded(one.stored) != folded(other.stored):
                return False
            if one.stored != other.stored:
                steps.append((one.folder, folded(one.stored)))
            one, other = one.folder, other.folder
        return all(list(map(folded, os.listdir(self.opened(up)))).count(name) <= 1 for up, name in steps)

    def open(self, entry: Entry, any_version: bool = False, opener: Opener | None = None) -> DiskFile:
        capabilities = self.capabilities(entry.folder)
        if entry.file and not capabilities.is_local:
            may_block()
        try:
            fd = self.descriptor(entry.folder)
            file = opener(fd, entry.stored) if opener else CopyableFile(entry.stored, dir_fd=fd)
        except GONE:
            raise Stale from None
        found = _entry(entry.folder, entry.stored, file.status, fd)
        with file.closed_on_error():
            if found.version != entry.version and not (any_version and self.is_appended(entry, found)):
                raise Stale
            self._fs.descriptors.take(1)
        opened = DiskFile(file, capabilities, self._fs.descriptors)
        if entry.file:  # and not only read by the layer that decodes it
            opened.let_go(is_ours=False)
        return opened

    def readlink(self, entry: Entry) -> str:
        return os.readlink(entry.stored, dir_fd=self.descriptor(entry.folder))

    def watch(self, folder: Entry, changed: Changed) -> bool:
        """Where the disk takes two spellings for one name, an event would name only one of them."""
        if not self.capabilities(folder).has_true_inodes:
            return False
        try:
            with self._lock:
                fd = self._walk(folder, READABLE, self._kept)
            if syscalls.inode_flags(fd) & syscalls.FS_CASEFOLD_FL:
                return False
            if folder is self.top:
                self._watcher = self._watcher or Watcher(self.root_fd, self._forget_descriptors)
            if self._watcher:
                self._kept.pop(folder, None)
                self._watcher.add(folder, fd, changed)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EMFILE):
                text = "slower, as some folders cannot be watched; raise the limits in /proc/sys/fs/inotify"
                self._fs.problems.remark("", text)
            return False
        return self._watcher is not None

    def events(self) -> int | None:
        return self._watcher.fd if self._watcher else None

    def read_events(self) -> None:
        if self._watcher:
            self._watcher.read()

    def keep_house(self) -> None:
        self._may_wait()
        self._forget_descriptors()
        self.reopen_root()
        if self._watcher:
            self._watcher.check_mounts()

    def reopen_root(self, *, create: bool = False) -> None:
        """If the source folder itself has been deleted, go on in the one that has its path now."""
        with suppress(OSError):
            status = os.fstat(self.root_fd)
            if status.st_nlink:
                return
            self._fs.invalidation.distrust(self.top)  # no event tells, for as long as we have it open
            path = os.readlink(f"/proc/self/fd/{self.root_fd}").removesuffix(" (deleted)")
            self._loop_guard.avoid_path(path)
            if create and not os.path.lexists(path):
                os.mkdir(path, stat.S_IMODE(status.st_mode))
            os.dup2(Descriptor(os.open(path, READABLE | os.O_NOFOLLOW)), self.root_fd, inheritable=False)
            self._forget_descriptors()

    def space(self) -> os.statvfs_result:
        self._may_wait()
        return os.fstatvfs(self.root_fd)

    def close(self) -> None:
        self._forget_descriptors()
        if self._watcher:
            self._watcher.close()

    def check_writable(self) -> None:
        return

    def reserve(self, folder: Entry, name: str) -> None:
        capabilities, fd = self.capabilities(folder), self.descriptor(folder)
        if len(os.fsencode(name)) > capabilities.name_max:
            raise failure(errno.ENAMETOOLONG)
        if not takes_name(fd, name, capabilities):
            raise Refused(errno.EINVAL, "the source's filesystem does not allow a character of this name")
        if self.lookup(folder, name):
            raise Refused(errno.EEXIST, f"on disk, {name} is taken by an entry that is not shown so")

    def make(self, folder: Entry, name: str, blueprint: Blueprint) -> None:
        fd, mode = self.descriptor(folder), blueprint.mode
        no_return()
        try:
            if stat.S_ISDIR(mode):
                os.mkdir(name, stat.S_IMODE(mode), dir_fd=fd)
            elif stat.S_ISLNK(mode):
                os.symlink(blueprint.target, name, dir_fd=fd)
            else:
                os.mknod(name, mode, blueprint.device, dir_fd=fd)
        except OSError as error:
            vague = () if self.capabilities(folder).has_true_inodes else (errno.EIO, errno.EPERM)
            if stat.S_ISDIR(mode) or error.errno not in (*vague, *syscalls.NOT_SUPPORTED):
                raise
            with suppress(OSError):  # exfat-fuse and rclone make a plain file, and then fail
                os.unlink(name, dir_fd=fd)
            kind = "symlinks" if stat.S_ISLNK(mode) else "FIFOs, sockets or devices"
            raise Refused(errno.EPERM, f"the source's filesystem has no {kind}") from None
        give_to(blueprint.caller, fd, name)

    def handle(self, entry: Entry) -> str:
        return (
            path_to(self.descriptor(entry.folder), entry.stored)
            if entry.folder
            else path_to(self.root_fd, ".")
        )

    def change(self, entry: Entry, changes: Changes) -> None:
        if entry.is_dropped and entry.other_names is not None:
            raise Stale
        apply_changes(handle := self.handle(entry), changes, stat_of(os.stat(handle), 0, 0))
        take_status(entry, handle)

    def link(self, entry: Entry, folder: Entry, name: str) -> None:
        handle = self.handle(entry)
        no_return()
        os.link(
            entry.stored,
            name,
            src_dir_fd=self.descriptor(entry.folder),
            dst_dir_fd=self.descriptor(folder),
            follow_symlinks=False,
        )
        take_status(entry, handle)

    def remove(self, entry: Entry) -> None:
        if entry.is_new:
            return
        is_folder = isinstance(entry.ref, Volume)
        is_quick = self.capabilities(entry.folder).has_true_inodes and entry.version[2] <= QUICK_TO_DELETE
        if not is_quick:
            may_block()
        fd, remove = self.descriptor(entry.folder), os.rmdir if is_folder else os.unlink
        no_return()
        if is_folder:
            self._clear_out(entry)
        if is_quick:
            self.reclaimer.delete(remove, fd, entry.stored)
        else:
            remove(entry.stored, dir_fd=fd)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        if target and not flags and isinstance(target.ref, Volume):
            self._clear_out(target)
        with self._lock:
            moves = [(entry, folder, name, self.descriptor(folder))]
            from_fd = self.descriptor(entry.folder)
            if target and flags == syscalls.RENAME_EXCHANGE:
                moves.append((target, entry.folder, entry.stored, from_fd))
            syscalls.rename(from_fd, entry.stored, moves[0][3], name, flags)
            for one, home, stored, fd in moves:
                one.folder, one.stored = home, stored
                with suppress(OSError):
                    version = signature(os.stat(one.stored, dir_fd=fd, follow_symlinks=False))
                    if version[:-1] == one.version[:-1]:
                        one.version, one.stat = version, one.stat._replace(ctime_ns=version[-1])

    def sync(self, entry: Entry) -> None:
        may_block()
        if not (is_folder := isinstance(entry.ref, Volume)):
            self.sync_content(entry)
        syscalls.sync_folder(self.opened(entry if is_folder else entry.folder))

    def probe(self, folder: Entry) -> None:
        probe(self.descriptor(folder))

    def sync_content(self, entry: Entry) -> None:
        with (
            suppress(PermissionError, *GONE),
            FileSource(entry.stored, dir_fd=self.descriptor(entry.folder)) as file,
        ):
            os.fsync(file.fd)

    def _walk(self, folder: Entry, flags: int, near: Mapping[Entry, int]) -> Descriptor:
        """Start from the nearest of the open folders `near`, or else from the top."""
        names = []
        while folder.folder and not (folder in near and folder.trust >= SUSPECT):
            names.append(folder.stored)
            folder = folder.folder
        return walk(near[folder] if folder.folder else self.root_fd, names[::-1], self._loop_guard, flags)

    def _may_wait(self) -> None:
        if not self.capabilities(self.top).has_true_inodes:
            may_block()

    def _forget_descriptors(self) -> None:
        with self._lock:
            self._kept.clear()

    def _may_be_fetching(self, entry: Entry, found: Entry) -> bool:
        """Until rclone has uploaded a file, each read moves its time. Decoding it anew would never end."""
        if self.capabilities(entry.folder).is_local or not entry.layers:
            return False
        return entry.version[:3] == found.version[:3] and 0 <= age(found.ref) < SETTLING

    def _clear_out(self, folder: Entry) -> None:
        with self._lock:
            self._kept.pop(folder, None)
        with suppress(OSError):
            delete_leftovers(self.opened(folder), self.capabilities(folder))


def _entry(folder: Entry, name: str, status: os.stat_result, dir_fd: int) -> Entry:
    """Its `ref` is its status until it has been described. A write through another link sends no event."""
    entry = Entry(folder, name, stat_of(status, status.st_mode, status.st_size), signature(status), status)
    if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
        entry.is_volatile = True
        if folder.ref.capabilities.has_true_inodes:
            entry.stat = entry.stat._replace(links=links_of(status, dir_fd, name))
    return entry
