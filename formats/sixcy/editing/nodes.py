"""The folders, files and symlinks of an archive that is being changed, from its records and back to them."""

from collections.abc import Iterator, Sequence

from formats import walking
from formats.sixcy import placement
from formats.sixcy.archive import Archive
from formats.sixcy.editing.chunks import Chunk
from formats.sixcy.editing.draft import Draft
from formats.sixcy.index import read_extras
from formats.sixcy.members import Member, MemberType
from formats.sixcy.records import NO_EXTRAS, Record, to_record, to_refs
from formats.source import Source


class Node:
    """Most nodes have what the class has, so these take no room in each."""

    type: MemberType
    name = ""
    parent: "Folder | None" = None
    """A removed node keeps the name and the folder that it had."""
    is_removed = False
    size = 0
    packed_refs = b""
    target = ""
    extras = NO_EXTRAS

    def __init__(self, id: int, mode: int | None, mtime_ns: int) -> None:
        self.id, self.mode, self.mtime_ns = id, mode, mtime_ns

    @property
    def has_record(self) -> bool:
        return True

    @property
    def names(self) -> list[str]:
        """Those on its path."""
        names, node = [], self
        while node.parent:
            names.append(node.name)
            node = node.parent
        return names[::-1]

    def member(self, name: str = "") -> Member:
        return Member(
            self.id, name, self.size, self.packed_refs, self.type, self.mode, self.mtime_ns, self.target
        )


class Symlink(Node):
    type = MemberType.SYMLINK


class File(Node):
    """Its own fields are those of the last version that was saved, which is what a commit takes."""

    type = MemberType.FILE
    is_new = False
    """It has no saved version yet."""
    chunks: Sequence[Chunk] | None = None
    """The saved version's content, until a commit makes `packed_refs` of it."""
    chunk_size = 0
    draft: Draft | None = None
    draft_mtime_ns = 0
    source: Source | None = None
    """The content that `packed_refs` refer to, once it has been read."""

    @property
    def has_record(self) -> bool:
        return not self.is_new

    def take_refs(self) -> None:
        """All of its chunks have been stored."""
        if self.chunks is not None:
            stored = [chunk.stored for chunk in self.chunks if chunk.stored]
            assert len(stored) == len(self.chunks)
            self.packed_refs = b"".join([ref for ref, _ in stored])
            self.extras = self.extras._replace(compressed_size=sum([size for _, size in stored]))
            self.chunks = None


class Folder(Node):
    type = MemberType.FOLDER
    is_implied = False
    """The archive has no record of it, and needs none as long as it holds something."""

    def __init__(self, id: int, mode: int | None, mtime_ns: int) -> None:
        super().__init__(id, mode, mtime_ns)
        self.children: dict[str, Node] = {}

    @property
    def has_record(self) -> bool:
        if not self.is_implied:
            return True
        return self.parent is not None and all(
            isinstance(child, File) and child.is_new for child in self.children.values()
        )

    def attach(self, name: str, node: Node) -> None:
        node.parent, node.name = self, name
        self.children[name] = node


def load(archive: Archive, mtime_ns: int, fresh_ids: Iterator[int]) -> Folder:
    """Nodes have the paths that a mount shows. One with no time of its own gets `mtime_ns`."""
    members, extras = archive.members, read_extras(archive.source, archive.last_commit()[1])

    def recorded(position: int, kind: type[Node] | None = None) -> Node:
        member = members[position]
        kind = kind or (Symlink if member.type is MemberType.SYMLINK else File)
        node = kind(member.id, member.mode, mtime_ns if member.mtime_ns is None else member.mtime_ns)
        node.extras = extras[position]
        if member.size:
            node.size, node.packed_refs = member.size, member.packed_refs
        if member.target:
            node.target = member.target
        return node

    def folder_of(placed: placement.Folder) -> Folder:
        if placed.record is None:
            folder: Node = Folder(next(fresh_ids), None, mtime_ns)
        else:
            folder = recorded(placed.record, Folder)
        assert isinstance(folder, Folder)
        folder.is_implied = placed.record is None
        return folder

    def fill(pair: tuple[Folder, placement.Folder]) -> Iterator[tuple[Folder, placement.Folder]]:
        folder, placed = pair
        for name, child in placed.children.items():
            if isinstance(child, int):
                folder.attach(name, recorded(child))
            else:
                folder.attach(name, below := folder_of(child))
                yield below, child

    root = folder_of(top := placement.arrange(members))
    walking.visit([(root, top)], fill)
    return root


def walk(folder: Folder) -> Iterator[tuple[str, Node]]:
    """Every node below `folder` with its path, a folder before its content."""

    def content(item: tuple[str, Node]) -> list[tuple[str, Node]]:
        path, node = item
        prefix = path and f"{path}/"
        return (
            [(prefix + name, one) for name, one in node.children.items()] if isinstance(node, Folder) else []
        )

    return walking.walk(content(("", folder)), content)


def records(root: Folder) -> Iterator[Record]:
    if root.has_record:
        yield to_record(root.member(), [], root.extras)
    for path, node in walk(root):
        if node.has_record:
            if isinstance(node, File):
                node.take_refs()
            yield to_record(node.member(path), to_refs(node.packed_refs), node.extras)
