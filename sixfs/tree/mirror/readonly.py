"""Files on disk that the mount only reads: containers, compressed files and plain ones."""

import errno
import os
import stat
from contextlib import suppress

from formats import FormatError, Locked
from sixfs.tree.mirror.entries import Stored, StoredFolder, signature
from sixfs.tree.mirror.members import ContentFile, ContentFolder
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.mirror.versions import Edition
from sixfs.tree.nodes import Attributes, Refused, Stale
from sixfs.tree.views.content import Content, Directory, File


class Packed(Stored):
    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(mirror, parent, claim, status)
        self._newest = Edition(self, status)

    def latest_edition(self) -> Edition:
        newest = self._newest
        if newest.is_unchanged():
            return newest
        with self.mirror.lock:
            return self._edition_for(self.status_on_disk())

    def _edition_for(self, status: os.stat_result) -> Edition:
        if signature(status) != signature(self.status):
            self.status = status
            self._newest = Edition(self, status, self._newest)
        return self._newest


class PackedFolder(Packed, ContentFolder):
    def attributes(self) -> Attributes:
        readable = self.status.st_mode & 0o444
        return Attributes.of(self.status, stat.S_IFDIR | readable | readable >> 2, self.status.st_size)

    def matches(self, status: os.stat_result) -> bool:
        self._edition_for(status)
        return True

    def is_readable(self) -> bool:
        try:
            self.latest()
        except FormatError as error:
            return isinstance(error, Locked)
        return True

    def latest(self) -> tuple[Edition, Directory]:
        try:
            edition = self.latest_edition()
        except Stale:
            if self.parent:
                raise
            raise Refused(errno.ENOENT, f"{self.name} has been moved or deleted") from None
        content = edition.content()
        assert isinstance(content, Directory)
        edition.linger()
        return edition, content


class PackedFile(Packed, ContentFile):
    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(mirror, parent, claim, status)
        self.edition = self._newest
        self.grows = not self.layers
        self._first_status = status

    def attributes(self) -> Attributes:
        size = self.edition.size  # of a damaged file, which has to stay within reach of `rm`
        with suppress(FormatError, PermissionError):
            size = self.file().size()
        return self._attributes(size)

    def listed_attributes(self) -> Attributes:
        if len(self.layers) < 2 or self.edition.content.known:
            return self.attributes()
        attributes = self._attributes(0)  # the true size may need a key
        attributes.is_exact = False
        return attributes

    def matches(self, status: os.stat_result) -> bool:
        edition = self._edition_for(status)
        return edition is self.edition or self.is_continued_by(edition)

    def file(self) -> File:
        file = self.edition.content()
        assert isinstance(file, File)
        return file

    def file_in(self, edition: Edition) -> Content | None:
        return edition.content()

    def _attributes(self, size: int) -> Attributes:
        return Attributes.of(self._first_status, stat.S_IFREG | self._first_status.st_mode & 0o555, size)
