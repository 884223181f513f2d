"""What the documents of one store share: their disk, their names, their keys and their recipient policy."""

import errno
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from formats import FormatError
from formats.cache import Cache
from formats.safe import Keyring
from formats.safe.editing.editor import Editor
from formats.safe.editing.stored import StoredFile
from formats.safe.payload.layout import read_layout
from formats.storage.place import is_full
from formats.storage.syscalls import FS_APPEND_FL, FS_IMMUTABLE_FL, inode_flags
from sixfs.keys.policy import File, Name
from sixfs.keys.sealing import Sealer
from sixfs.keys.vault.mounted import MountedVault
from sixfs.keys.vault.tokens import Tag
from sixfs.layers.documents.summary import Summary
from sixfs.layers.names import Names
from sixfs.stores.disk.store import GONE, Disk
from sixfs.vfs.entries import Entry, Refused, Stale
from sixfs.vfs.files import copy_names
from sixfs.vfs.filesystem import Filesystem
from sixfs.views.kinds import SAFE

_NOT_A_FILE = (errno.EISDIR, errno.ELOOP)


@dataclass
class Shared:
    """The layer, each open document and the renames all work through this."""

    fs: Filesystem
    disk: Disk
    names: Names
    keyring: Callable[[Entry], Keyring]
    cache: Cache
    sealer: Sealer | None = None
    """With no way to lock new files, nothing can be changed."""
    read_only_reason: str = "the mount is read-only"
    vault: MountedVault | None = None
    has_xattrs: bool = False
    """Whether programs can see extended attributes, and so pass them on when they replace a file."""

    def writable(self) -> Sealer:
        """Return the sealer, or refuse if nothing can be changed. Every change starts here."""
        if self.sealer is None:
            raise Refused(errno.EROFS, self.read_only_reason)
        if reason := self.sealer.why_read_only():
            raise Refused(errno.EROFS, f"read-only for now: {reason}")
        return self.sealer

    def stored_file(self, entry: Entry, unchanged: object = None) -> StoredFile:
        folder, capabilities = entry.folder, entry.folder.ref.capabilities
        try:
            return StoredFile(self.disk.descriptor(folder), entry.stored, capabilities, unchanged=unchanged)
        except GONE:
            raise Stale from None
        except OSError as error:
            if error.errno in _NOT_A_FILE and error.filename == entry.stored:
                raise Stale from None
            raise

    def editor_of(self, entry: Entry) -> Editor:
        fd, capabilities = self.disk.opened(entry.folder), self.disk.capabilities(entry.folder)
        return Editor.existing(fd, entry.stored, self.keyring(entry), self.cache, capabilities)

    def identify(self, entry: Entry) -> File | None:
        """Describe a document for the recipient policy, if it has a header. This takes no lock."""
        summary, sealer = entry.decoded, self.sealer
        if not (sealer and isinstance(summary, Summary)):
            return None
        header, salt, accumulator = None, summary.salt, summary.accumulator
        if summary.unsaved:
            header, salt = summary.unsaved.envelope().header, summary.unsaved.salt
        elif self.disk.capabilities(entry.folder).has_true_inodes:
            header = summary.header()
        if header is None:
            try:
                with self.stored_file(entry) as file:
                    layout = read_layout(file.content)
            except (FormatError, PermissionError):
                return None
            header, salt, accumulator = layout.header, layout.salt, layout.accumulator
        tag = entry.meaning.tag if entry.meaning else None
        return File(header, salt, sealer.origin_of(salt), tag, (self.stored_path(entry), accumulator))

    def stored_path(self, entry: Entry) -> str:
        """In a vault, it starts at the vault's top, whichever folder is mounted."""
        return os.path.join(self.vault.below, entry.stored_path) if self.vault else entry.stored

    def named(self, folder: Entry, name: str) -> Name:
        """Find the documents that a name may be a side file of."""
        path, neighbours = folder.path_of(name), {}
        for wanted in self.sealer.policy.neighbours_wanted(path) if self.sealer else ():
            with suppress(OSError):
                entry = self.fs.lookup(folder, os.path.basename(wanted))
                if file := entry and self.identify(entry):
                    neighbours[wanted] = file
        return Name(path, neighbours)

    def claim_copy(self, folder: Entry, name: str, label: str, tag: Tag | None) -> tuple[str, str]:
        """Return a free name for a copy of the document `name`, as it is shown and as it is stored."""
        names = copy_names(name, label, self.names.name_max(folder))
        while True:
            try:
                return (shown := next(names)), self.names.claim(folder, shown, (SAFE,), tag)
            except OSError as error:
                if error.errno != errno.EEXIST:
                    raise

    def check_replaceable(self, folder: Entry, fd: int | None) -> None:
        """Refuse to start on changes that could never be saved in this folder, or over the file `fd`."""
        if not os.access(".", os.W_OK, dir_fd=(dir_fd := self.disk.descriptor(folder)), effective_ids=True):
            raise Refused(errno.EACCES, "its folder is read-only, and a safe save needs a file there")
        if fd is not None and self.disk.capabilities(folder).has_true_inodes:
            if inode_flags(fd) & (FS_IMMUTABLE_FL | FS_APPEND_FL):
                raise Refused(errno.EPERM, "it is immutable or append-only, so no save could replace it")
            above = os.fstat(dir_fd)
            if above.st_mode & stat.S_ISVTX and os.geteuid() not in (0, above.st_uid, os.fstat(fd).st_uid):
                raise Refused(errno.EPERM, "a sticky folder lets no save replace another user's file")

    def check_room(self, folder: Entry, dir_fd: int) -> None:
        """Refuse before the first write, because many programs never look at what `close` returns."""
        self.disk.reclaimer.catch_up()
        if is_full(dir_fd, self.disk.capabilities(folder)):
            raise Refused(errno.ENOSPC, "not opened for writing: the source's disk is full")
