"""The read-only content of any format, as nodes."""

import os
import stat
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from weakref import WeakValueDictionary

from formats import Source
from formats.blocking import Lock
from sixfs.tree.mirror.versions import Edition
from sixfs.tree.nodes import Attributes, Entry, FileNode, FolderNode, LinkNode, Node, Stale, read_only
from sixfs.tree.views.content import Content, Directory, File, Symlink

_USER = os.geteuid(), os.getegid()


class ContentFolder(FolderNode):
    """A folder outlives the versions of its container, so a shell can stay in it."""

    def __init__(self) -> None:
        self._members: WeakValueDictionary[str, Member] = WeakValueDictionary()

    @abstractmethod
    def latest(self) -> tuple[Edition, Directory]: ...

    def lookup(self, name: str) -> Node | None:
        edition, directory = self.latest()
        known = self._members.get(name)
        if known and known.edition is edition:
            return known
        content = directory.lookup(name)
        return None if content is None else self._member(name, edition, content)

    def entries(self) -> Sequence[Entry]:
        edition, directory = self.latest()
        member = self._member
        return [(name, partial(member, name, edition, content)) for name, content in directory.entries()]

    def _member(self, name: str, edition: Edition, content: Content) -> Node:
        known = self._members.get(name)
        if known and (known.edition is edition or known.carries_on_as(edition, content)):
            return known
        kind = (
            MemberFile
            if isinstance(content, File)
            else MemberFolder
            if isinstance(content, Directory)
            else MemberLink
        )
        member = self._members[name] = kind(self, name, edition, content)
        return member


class ContentFile(FileNode):
    edition: Edition

    def __init__(self) -> None:
        self._lock = Lock()  # for opening, closing and following; reads take no lock
        self._users = 0
        self._source: Source | None = None

    @abstractmethod
    def file(self) -> File:
        """Of this node's edition."""

    @abstractmethod
    def latest_edition(self) -> Edition: ...

    @abstractmethod
    def file_in(self, edition: Edition) -> Content | None: ...

    def adopt(self, edition: Edition, file: File) -> None:
        self.edition = edition

    def open(self, flags: int, *, any_version: bool = False) -> None:
        if flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY:
            raise read_only()
        with self._lock:
            if not (any_version and self._users):
                if self._users:
                    self.follow()
                if self.latest_edition() is not self.edition:
                    raise Stale
            if not self._users:
                self._source = self._start(self.edition, self.file())
            self._users += 1

    def close(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._source = None
                self.edition.release()

    def read(self, offset: int, length: int) -> bytes:
        assert self._source
        return self._source.read_at(offset, length)

    def follow(self) -> None:
        with self._lock:
            if self._users and self.is_continued_by(edition := self.latest_edition()):
                file = self.file_in(edition)
                if isinstance(file, File):
                    self._source = self._start(edition, file)
                    self.edition.release()
                    self.adopt(edition, file)

    def is_continued_by(self, edition: Edition) -> bool:
        """Only an open file follows. For a closed one a new node is better, as its times are right."""
        is_later = edition is not self.edition and edition.lineage is self.edition.lineage
        return is_later and self.grows and self._users > 0

    @staticmethod
    def _start(edition: Edition, file: File) -> Source:
        edition.hold()
        try:
            source = file.open()
            if not file.size():  # the kernel never reads an empty file, so it must fail here or never
                source.read_at(0, 1)
        except BaseException:
            edition.release()
            raise
        return source


class Member(Node):
    parent: ContentFolder

    def __init__(self, parent: ContentFolder, name: str, edition: Edition, content: Content) -> None:
        super().__init__()
        self.parent, self.shown_name = parent, name
        self.edition, self.content = edition, content
        mtime_ns = content.mtime_ns
        self._mtime_ns = edition.status.st_mtime_ns if mtime_ns is None else mtime_ns

    def carries_on_as(self, edition: Edition, content: Content) -> bool:
        """Whether this node can stand for `content`, which has its name in another edition."""
        return False

    def _attributes(self, kind: int, least: int, usual: int, size: int) -> Attributes:
        """Members belong to whoever mounted them, who can always read them."""
        mode = self.content.mode
        mode = usual if mode is None else mode & self.edition.mode_mask | least
        return Attributes(kind | mode, size, *_USER, self._mtime_ns, self._mtime_ns, self._mtime_ns)


class MemberFolder(Member, ContentFolder):
    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFDIR, 0o500, 0o555, 0)

    def carries_on_as(self, edition: Edition, content: Content) -> bool:
        return isinstance(content, Directory)

    def latest(self) -> tuple[Edition, Directory]:
        edition, above = self.parent.latest()
        with edition.rebinding:
            known, content = self.edition, self.content
        if edition is not known:
            found = above.lookup(self.shown_name)
            if not isinstance(found, Directory):
                raise Stale
            with edition.rebinding:
                self.edition, self.content = edition, (content := found)
        assert isinstance(content, Directory)
        return edition, content


class MemberFile(Member, ContentFile):
    content: File

    def __init__(self, parent: ContentFolder, name: str, edition: Edition, content: Content) -> None:
        super().__init__(parent, name, edition, content)
        self.grows = self.content.grows

    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFREG, 0o400, 0o444, self.content.size())

    def listed_attributes(self) -> Attributes:
        size = self.content.known_size()
        attributes = self._attributes(stat.S_IFREG, 0o400, 0o444, size or 0)
        attributes.is_exact = size is not None
        return attributes

    def carries_on_as(self, edition: Edition, content: Content) -> bool:
        return self.is_continued_by(edition)

    def file(self) -> File:
        return self.content

    def latest_edition(self) -> Edition:
        return self.parent.latest()[0]

    def file_in(self, edition: Edition) -> Content | None:
        latest, directory = self.parent.latest()
        return directory.lookup(self.shown_name) if latest is edition else None

    def adopt(self, edition: Edition, file: File) -> None:
        self.edition, self.content = edition, file


class MemberLink(Member, LinkNode):
    content: Symlink

    def attributes(self) -> Attributes:
        return self._attributes(stat.S_IFLNK, 0o777, 0o777, len(os.fsencode(self.content.target)))

    def target(self) -> str:
        return self.content.target
