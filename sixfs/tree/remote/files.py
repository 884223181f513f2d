"""A file on a server, as a file or a container of the mount."""

import errno
import os
import stat
import time
from collections.abc import Callable
from dataclasses import replace

from formats import FormatError, Source
from formats.blocking import Lock
from formats.remote.protocol import Entry
from formats.remote.ranges import RemoteSource
from sixfs.tree.inode_numbers import derived
from sixfs.tree.mirror.members import ContentFile, ContentFolder
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.mirror.versions import Plain, Version
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import Attributes, FolderNode, Node, Refused, owned
from sixfs.tree.views.content import Content, Directory, File
from sixfs.tree.views.layers import Layers, require_safe
from sixfs.tree.views.nested import Once, unwrap

LIFE = 1.0
"""For so many seconds, what the server has said of a file or a folder is taken to hold."""


class Watched:
    """A `Source` that tells when its file turns out to have been replaced."""

    is_remote = True

    def __init__(self, source: Source, on_replaced: Callable[[], None]) -> None:
        self.size = source.size
        self._source, self._on_replaced = source, on_replaced

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            return self._source.read_at(offset, length)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            self._on_replaced()
            raise Refused(*error.args) from None


def check_sender(mount: Mount, layers: Layers) -> None:
    if mount.context.keyring.require_sender:
        require_safe(layers)


class RemoteVersion(Version):
    def __init__(self, node: "RemoteNode", entry: Entry) -> None:
        super().__init__(entry.mtime_ns)
        self.entry = entry
        self.content = Once(lambda: node.decode(entry))


class RemoteNode(Node):
    def __init__(
        self, mount: Mount, parent: FolderNode | None, name: str, claim: Claim, ask: Callable[[bool], Entry]
    ) -> None:
        """`ask` says what the file is on the server. It is told whether its last answer proved wrong."""
        super().__init__()
        self.parent, self.shown_name, self.claim = parent, name, claim
        self.number = derived(parent.number if parent else 0, os.fsencode(claim.stored))
        self._mount, self._ask = mount, ask
        self._asking = Lock()
        self._newest = RemoteVersion(self, ask(False))
        self._expiry, self._is_replaced = time.monotonic() + LIFE, False

    def latest_version(self) -> RemoteVersion:
        if self._is_replaced or time.monotonic() > self._expiry:
            with self._asking:
                if self._is_replaced or time.monotonic() > self._expiry:
                    if (entry := self._ask(self._is_replaced)) != self._newest.entry:
                        self._newest = RemoteVersion(self, entry)
                    self._expiry, self._is_replaced = time.monotonic() + LIFE, False
        return self._newest

    def decode(self, entry: Entry) -> File | Directory:
        mount, layers = self._mount, self.claim.layers
        check_sender(mount, layers)
        source = Watched(RemoteSource(entry), self._note_replaced)
        if not layers:
            return Plain(source)
        context = replace(mount.context, warn=lambda message: mount.problems.report(self.path, message))
        return unwrap(source, layers, context, mount.depth if mount.depth > 1 else None)

    def _note_replaced(self) -> None:
        self._is_replaced = True


class RemoteContainer(RemoteNode, ContentFolder):
    def attributes(self) -> Attributes:
        return owned(stat.S_IFDIR | 0o555, 0, self._newest.mtime_ns)

    def latest(self) -> tuple[Version, Directory]:
        version = self.latest_version()
        content = version.content()
        assert isinstance(content, Directory)
        return version, content


class RemoteFile(RemoteNode, ContentFile):
    version: RemoteVersion

    def __init__(
        self, mount: Mount, parent: FolderNode, name: str, claim: Claim, ask: Callable[[bool], Entry]
    ) -> None:
        super().__init__(mount, parent, name, claim, ask)
        self.version = self._newest

    def attributes(self) -> Attributes:
        try:
            return self._attributes(self.file().size())
        except FormatError:  # opening it will say why
            return self._attributes(self.version.entry.size)

    def listed_attributes(self) -> Attributes:
        if not self.claim.layers or self.version.content.known:
            return self.attributes()
        return replace(
            self._attributes(0), is_exact=False
        )  # the true size would take a request for each file

    def file(self) -> File:
        file = self.version.content()
        assert isinstance(file, File)
        return file

    def file_in(self, version: Version) -> Content | None:
        return None  # it never grows: more bytes make another version

    def _attributes(self, size: int) -> Attributes:
        return owned(stat.S_IFREG | 0o444, size, self.version.mtime_ns)
