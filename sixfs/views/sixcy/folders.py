"""The folders and files of an archive. A file is only a number until somebody asks for it."""

from collections.abc import Callable, Iterator

from formats import Source
from formats.sixcy import Archive, Member, MemberType, placement
from formats.source import view_at
from sixfs.views.content import Content, Directory, File, Symlink


class MemberFile(File):
    __slots__ = ("_archive", "_has_opened", "_mode", "_mtime_ns", "_position", "_size")

    def __init__(self, archive: Archive, position: int, member: Member) -> None:
        self._archive = archive
        self._position = position
        self._size, self._mode, self._mtime_ns = member.size, member.mode, member.mtime_ns
        self._has_opened = False

    @property
    def mode(self) -> int | None:
        return self._mode

    @property
    def mtime_ns(self) -> int | None:
        return self._mtime_ns

    def size(self) -> int:
        return self._size

    def open(self) -> Source:
        """The kernel mostly has the pages of a member that is opened again, and then reads nothing."""
        if self._has_opened:
            return _OpenedOnRead(self._size, self._open)
        source, self._has_opened = self._open(), True
        return source

    def whole_content(self) -> bytes:
        content, self._has_opened = self._archive.read(self._archive.members[self._position]), True
        return content

    def _open(self) -> Source:
        return self._archive.open(self._archive.members[self._position])


class _OpenedOnRead:
    def __init__(self, size: int, open: Callable[[], Source]) -> None:
        self.size, self._open = size, open
        self._source: Source | None = None

    def read_at(self, offset: int, length: int) -> bytes:
        return bytes(self.view_at(offset, length))

    def view_at(self, offset: int, length: int) -> bytes | memoryview:
        if self._source is None:
            self._source = self._open()
        return view_at(self._source, offset, length)


class MemberFolder(Directory):
    __slots__ = ("_archive", "_placed")

    def __init__(self, archive: Archive, placed: placement.Folder) -> None:
        self._archive, self._placed = archive, placed

    @property
    def mode(self) -> int | None:
        record = self._placed.record
        return None if record is None else self._archive.members[record].mode

    @property
    def mtime_ns(self) -> int | None:
        record = self._placed.record
        return None if record is None else self._archive.members[record].mtime_ns

    def lookup(self, name: str) -> Content | None:
        child = self._placed.children.get(name)
        return None if child is None else self._node(child)

    def entries(self) -> Iterator[tuple[str, Content]]:
        return ((name, self._node(child)) for name, child in self._placed.children.items())

    def unlock(self) -> None:
        self._archive.unlock()

    def is_current(self) -> bool:
        return self._archive.is_current()

    def _node(self, child: placement.Folder | int) -> Content:
        if not isinstance(child, int):
            return MemberFolder(self._archive, child)
        member = self._archive.members[child]
        if member.type is MemberType.SYMLINK:
            return Symlink(member.target, member.mtime_ns)
        return MemberFile(self._archive, child, member)
