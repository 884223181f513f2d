"""Files on disk that the mount only reads: containers, compressed files and plain ones."""

import errno
import os
import stat
from contextlib import suppress

from formats import FormatError, Locked
from formats.blocking import may_block
from formats.storage.leftovers import age
from sixfs.tree.mirror.entries import Stored, StoredFolder, signature
from sixfs.tree.mirror.members import ContentFile, ContentFolder
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.mirror.versions import FileVersion, Version
from sixfs.tree.nodes import Attributes, Refused, Stale
from sixfs.tree.views.content import Content, Directory, File

SETTLING = 2.0
"""On a remote source, a new time alone counts as a change only after this many seconds."""


class ReadOnlyEntry(Stored):
    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(mirror, parent, claim, status)
        self._newest = FileVersion(self, status)

    def latest_version(self) -> FileVersion:
        newest = self._newest
        if newest.is_unchanged():
            return newest
        with self.mirror.lock:
            return self._version_for(self.status_on_disk())

    def let_go(self) -> None:
        if not self.capabilities.has_true_inodes:
            self.mirror.kept_open.close()
            self._newest.set_aside(if_small=self.capabilities.keeps_deleted_files)

    def _version_for(self, status: os.stat_result) -> FileVersion:
        if signature(status) != signature(self.status) and not self._may_be_fetching(status):
            self.status = status
            if not self._newest.outlasts(status):
                self._newest = FileVersion(self, status, self._newest)
        return self._newest

    def _may_be_fetching(self, status: os.stat_result) -> bool:
        """Until rclone has uploaded a file, each read moves its time. Decoding it anew would never end."""
        if self.capabilities.is_local or not self.layers:
            return False
        return signature(status)[:3] == signature(self.status)[:3] and 0 <= age(status) < SETTLING


class ContainerFolder(ReadOnlyEntry, ContentFolder):
    def attributes(self) -> Attributes:
        """Its size is that of its members. To move a folder, as to the trash, takes its write bit."""
        readable = self.status.st_mode & 0o444
        movable = stat.S_IWUSR if self.mirror.is_writable else 0
        return Attributes.of(self.status, stat.S_IFDIR | readable | readable >> 2 | movable, 0)

    def matches(self, status: os.stat_result) -> bool:
        self._version_for(status)
        return True

    def is_readable(self) -> bool:
        try:
            self.latest()
        except FormatError as error:
            return isinstance(error, Locked)
        return True

    def latest(self) -> tuple[Version, Directory]:
        try:
            version = self.latest_version()
        except Stale:
            if self.parent:
                raise
            raise Refused(errno.ENOENT, f"{self.name} has been moved or deleted") from None
        content = version.content()
        assert isinstance(content, Directory)
        version.keep_open()
        return version, content


class ReadOnlyFile(ReadOnlyEntry, ContentFile):
    version: FileVersion

    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(mirror, parent, claim, status)
        self.version = self._newest
        self.grows = not self.layers
        self._first_status = status

    def attributes(self) -> Attributes:
        size = self.version.size  # of a damaged file, which has to stay within reach of `rm`
        with suppress(FormatError, PermissionError):
            size = self.file().size()
        return self._attributes(size)

    def open(self, flags: int, *, any_version: bool = False) -> None:
        is_local = self.capabilities.is_local
        if not is_local:
            may_block()
        super().open(flags, any_version=any_version)
        if not is_local:
            self.version.set_aside(if_small=True)

    def listed_attributes(self) -> Attributes:
        if len(self.layers) < 2 or self.version.content.known:
            return self.attributes()
        attributes = self._attributes(0)  # the true size may need a key
        attributes.is_exact = False
        return attributes

    def matches(self, status: os.stat_result) -> bool:
        version = self._version_for(status)
        return version is self.version or self.is_continued_by(version)

    def file(self) -> File:
        file = self.version.content()
        assert isinstance(file, File)
        return file

    def file_in(self, version: Version) -> Content | None:
        assert isinstance(version, FileVersion)
        return version.content()

    def _attributes(self, size: int) -> Attributes:
        return Attributes.of(self._first_status, stat.S_IFREG | self._first_status.st_mode & 0o555, size)
