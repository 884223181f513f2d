"""Makes nodes of what a view shows, with owners and times, and follows the container's versions."""

import os
import stat
import time
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from weakref import WeakValueDictionary

from formats import Source
from formats.blocking import Lock, no_return
from formats.source import view_at
from sixfs.tree.inode_numbers import derived
from sixfs.tree.mirror.versions import Version
from sixfs.tree.nodes import Attributes, Entry, FileNode, FolderNode, LinkNode, Node, Stale, owned, read_only
from sixfs.tree.views.content import Content, Directory, File, Symlink


class ContentFolder(FolderNode):
    """A folder outlives the versions of its container, so a shell can stay in it."""

    expires: float | None = None

    def __init__(self) -> None:
        self._members: WeakValueDictionary[str, Member] = WeakValueDictionary()

    @abstractmethod
    def latest(self) -> tuple[Version, Directory]: ...

    @property
    def container(self) -> "ContentFolder":
        return self

    def lookup(self, name: str) -> Node | None:
        version, directory = self.latest()
        known = self._members.get(name)
        if known and known.is_current(version):
            return known
        content = directory.lookup(name)
        return None if content is None else self._member(name, version, content)

    def entries(self) -> Sequence[Entry]:
        version, directory = self.latest()
        member = self._member
        return [(name, partial(member, name, version, content)) for name, content in directory.entries()]

    def _member(self, name: str, version: Version, content: Content) -> Node:
        known = self._members.get(name)
        if known and known.is_current(version):
            return known
        if known and known.carries_on_as(version, content):
            known.number = derived(self.number, os.fsencode(name))
            return known
        kind = (
            MemberFile
            if isinstance(content, File)
            else MemberFolder
            if isinstance(content, Directory)
            else MemberLink
        )
        member = self._members[name] = kind(self, name, version, content)
        return member


class ContentFile(FileNode):
    version: Version
    has_checked_bytes = False
    """Whether a read would fail, and not give wrong bytes, if the file on disk had been overwritten."""

    def __init__(self) -> None:
        self._lock = Lock()  # for opening, closing and following; reads take no lock
        self._users = 0
        self._source: Source | None = None

    @abstractmethod
    def file(self) -> File:
        """Return the content of the version that this node stands for."""

    @abstractmethod
    def latest_version(self) -> Version: ...

    @abstractmethod
    def file_in(self, version: Version) -> Content | None: ...

    def adopt(self, version: Version, file: File) -> None:
        self.version = version

    def open(self, flags: int, *, any_version: bool = False) -> None:
        if flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY:
            raise read_only()
        with self._lock:
            if not (any_version and (self._users or self.has_checked_bytes)):
                if self._users:
                    self.follow()
                if self.latest_version() is not self.version:
                    raise Stale
            if not self._users:
                self._source = self._start(self.version, self.file())
            no_return()
            self._users += 1

    def close(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._source = None
                self.version.release()

    def read(self, offset: int, length: int) -> bytes | memoryview:
        assert self._source
        return view_at(self._source, offset, length)

    def follow(self) -> None:
        with self._lock:
            if self._users and self.is_continued_by(version := self.latest_version()):
                file = self.file_in(version)
                if isinstance(file, File):
                    file = self.file().continued_by(file)
                    self._source = self._start(version, file)
                    self.version.release()
                    self.adopt(version, file)

    def is_continued_by(self, version: Version) -> bool:
        """Whether this node can move on to `version`, which only adds to its own, as `tail -f` needs.

        Only an open file does. A closed one gets a new node instead, which has the new times.
        """
        is_later = version is not self.version and version.lineage is self.version.lineage
        return is_later and self.grows and self._users > 0

    @staticmethod
    def _start(version: Version, file: File) -> Source:
        version.hold()
        try:
            source = file.open()
            if not file.size():  # the kernel never reads an empty file, so it must fail here or never
                source.read_at(0, 1)
        except BaseException:
            version.release()
            raise
        return source


class Member(Node):
    parent: ContentFolder

    def __init__(self, parent: ContentFolder, name: str, version: Version, content: Content) -> None:
        super().__init__()
        self.parent, self.shown_name = parent, name
        self.number = derived(parent.number, os.fsencode(name))
        self.version, self.content = version, content
        self.expires = parent.expires or content.expires
        mtime_ns = content.mtime_ns
        self._mtime_ns = version.mtime_ns if mtime_ns is None else mtime_ns

    def is_current(self, version: Version) -> bool:
        return self.version is version and (self.expires is None or time.monotonic() < self.expires)

    def carries_on_as(self, version: Version, content: Content) -> bool:
        """Whether this node can stand for `content`, which has its name in another version."""
        return False

    def _attributes(self, kind: int, least: int, usual: int, size: int) -> Attributes:
        """Whoever mounted a member can always read it."""
        mode = self.content.mode
        mode = usual if mode is None else mode & self.version.mode_mask | least
        return owned(kind | mode, size, self._mtime_ns)


class MemberFolder(Member, ContentFolder):
    def __init__(self, parent: ContentFolder, name: str, version: Version, content: Content) -> None:
        super().__init__(parent, name, version, content)
        self._container = parent.container

    @property
    def container(self) -> ContentFolder:
        return self._container

    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFDIR, 0o500, 0o555, 0)

    def carries_on_as(self, version: Version, content: Content) -> bool:
        return isinstance(content, Directory)

    def latest(self) -> tuple[Version, Directory]:
        version = self._container.latest()[0]
        with version.rebinding:
            is_current, content = self.is_current(version), self.content
        if not is_current:
            version, above = self.parent.latest()
            found = above.lookup(self.shown_name)
            if not isinstance(found, Directory):
                raise Stale
            with version.rebinding:
                self.version, self.content = version, (content := found)
                self.expires = self.parent.expires or found.expires
        assert isinstance(content, Directory)
        return version, content


class MemberFile(Member, ContentFile):
    content: File
    has_checked_bytes = True

    def __init__(self, parent: ContentFolder, name: str, version: Version, content: Content) -> None:
        super().__init__(parent, name, version, content)
        self.grows = self.content.grows

    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFREG, 0o400, 0o444, self.content.size())

    def listed_attributes(self) -> Attributes:
        size = self.content.known_size()
        attributes = self._attributes(stat.S_IFREG, 0o400, 0o444, size or 0)
        attributes.is_exact = size is not None
        return attributes

    def carries_on_as(self, version: Version, content: Content) -> bool:
        return self.expires is None and self.is_continued_by(version)

    def expect_open(self) -> bytes | None:
        self.version.keep_open()
        return self.content.whole_content()

    def file(self) -> File:
        return self.content

    def latest_version(self) -> Version:
        return self.parent.latest()[0]

    def file_in(self, version: Version) -> Content | None:
        latest, directory = self.parent.latest()
        return directory.lookup(self.shown_name) if latest is version else None

    def adopt(self, version: Version, file: File) -> None:
        self.version, self.content = version, file


class MemberLink(Member, LinkNode):
    content: Symlink

    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFLNK, 0o777, 0o777, len(os.fsencode(self.content.target)))

    def target(self) -> str:
        return self.content.target
