"""One version of a file that the mount only reads."""

import os
import threading
from dataclasses import replace
from typing import ClassVar

from formats import Source
from formats.safe.editing.stored import StoredFile
from formats.source import caught_up
from formats.storage.copies import CopyableFile
from sixfs.tree.mirror.entries import Stored, signature
from sixfs.tree.nodes import Stale
from sixfs.tree.views.content import Directory, File
from sixfs.tree.views.kinds import SAFE
from sixfs.tree.views.nested import Once, unwrap


class Plain(File):
    grows = True

    def __init__(self, source: Source) -> None:
        self._source = source

    def size(self) -> int:
        return self._source.size

    def open(self) -> Source:
        return self._source


class Version:
    """One state of a file or a container. As it stands, it needs no descriptor."""

    rebinding: ClassVar = threading.Lock()
    """A node holds this while it swaps its version and its content, so that no thread sees half of that."""

    def __init__(self, mtime_ns: int, mode_mask: int = 0o777, lineage: object = None) -> None:
        self.mtime_ns = mtime_ns
        self.mode_mask = mode_mask
        """On a writable mount, members lose their write bits, so that they look as read-only as they are."""
        self.lineage = lineage or object()
        """A token that a version shares with the one before it, if that was only appended to."""

    def hold(self) -> object:
        """Stay readable until `release`, even if the file is deleted."""
        return None

    def release(self) -> None:
        return

    def keep_open(self) -> None:
        """More is about to be read, as when a search opens one member after another."""
        return


class FileVersion(Version):
    """A `Source` that keeps a descriptor only while it is held, so any number of files can be known."""

    def __init__(self, node: Stored, status: os.stat_result, earlier: "FileVersion | None" = None) -> None:
        super().__init__(status.st_mtime_ns, 0o555 if node.mirror.is_writable else 0o777)
        self.status = status
        self.size = status.st_size
        self._node = node
        self._lock = threading.Lock()  # guards the two fields below
        self._holders = 0
        self._file: CopyableFile | None = None
        self.content = Once(self._decode)
        if earlier and not (os.path.samestat(status, earlier.status) and self.size >= earlier.size):
            earlier = None
        if not node.layers:
            self.content.known = Plain(self)
            self.lineage = earlier.lineage if earlier and self.size > earlier.size else self.lineage
        # The last version that was decoded, of those that this one may continue.
        self._earlier: tuple[object, File | Directory] | None = None
        if earlier and node.layers:
            before = earlier._earlier
            self._earlier = (earlier.lineage, earlier.content.known) if earlier.content.known else before

    def hold(self) -> Source:
        with self._lock:
            if self._file is None:
                self._file = self._open()
            self._holders += 1
            return self._file.content if isinstance(self._file, StoredFile) else self._file

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._file and not self._holders:
                self._file.close()
                self._file = None

    def keep_open(self) -> None:
        if self._node.mirror.kept_open.owner is not self:
            self.hold()
            self._node.mirror.kept_open.replace(self, self.release)

    def set_aside(self, *, if_small: bool) -> None:
        """If the file is open, go on with a private copy of it."""
        with self._lock:
            file = self._file
            self._holders += bool(file)
        if file:
            try:
                file.set_aside(if_small=if_small)
            finally:
                self.release()

    def is_unchanged(self) -> bool:
        """Check the version without walking to its name.

        This works only while the file is open, and is False otherwise. It is enough because renaming,
        deleting or replacing a file moves its change time, where there are true inodes.
        """
        if not self._node.capabilities.has_true_inodes:
            return False
        with self._lock:
            return self._file is not None and signature(os.fstat(self._file.fd)) == signature(self.status)

    def outlasts(self, status: os.stat_result) -> bool:
        """Whether it still is all of the file that has `status`, as an archive is between two commits."""
        content, node = self.content.known, self._node
        has_grown = os.path.samestat(status, self.status) and status.st_size > self.status.st_size
        is_plain_to_see = node.capabilities.has_true_inodes and len(node.layers) == 1
        if has_grown and is_plain_to_see and isinstance(content, Directory) and content.is_current():
            self.status = status
            return True
        return False

    def catch_up(self) -> None:
        """Take in what has been appended meanwhile. Only the decoding of this version asks for that."""
        source = self.hold()
        try:
            self.size = caught_up(source)
        finally:
            self.release()

    def read_at(self, offset: int, length: int) -> bytes:
        source = self.hold()
        try:
            return source.read_at(offset, min(length, self.size - offset))
        finally:
            self.release()

    def _open(self) -> CopyableFile:
        try:
            with self._node.place() as (dir_fd, name):
                is_safe, capabilities = self._node.layers[:1] == (SAFE,), self._node.capabilities
                file = (
                    StoredFile(dir_fd, name, capabilities) if is_safe else CopyableFile(name, dir_fd=dir_fd)
                )
        except FileNotFoundError:
            raise Stale from None
        if not os.path.samestat(file.status, self.status) or file.size < self.size:
            file.close()
            raise Stale
        return file

    def _decode(self) -> File | Directory:
        node, mirror = self._node, self._node.mirror
        self.hold()
        try:
            lineage, before = self._earlier or (None, None)
            if isinstance(before, Directory) and len(node.layers) == 1 and (after := before.successor(self)):
                self.lineage = lineage
                return after
            context = replace(mirror.context, warn=lambda message: mirror.problems.report(node.path, message))
            return unwrap(
                self, node.layers, context, mirror.depth if mirror.depth > 1 else None, mirror.keyring
            )
        finally:
            self.release()
