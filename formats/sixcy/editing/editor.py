"""Changing an archive by the paths of its members."""

import errno
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from formats.errors import InvalidInput, failure
from formats.sixcy.editing.nodes import File, Folder, Node, walk
from formats.sixcy.editing.tree import Tree
from formats.sixcy.records import check_mode, check_name
from formats.source import CHUNK_SIZE


class MemberEditor:
    """One file of an archive, open for change. It is a `Source` of the file's bytes."""

    def __init__(self, tree: Tree, file: File) -> None:
        self._contents, self._file = tree.contents, file

    @property
    def size(self) -> int:
        return (self._file.draft or self._file).size

    def read_at(self, offset: int, length: int) -> bytes:
        return bytes(self._contents.read(self._file, offset, length))

    def write_at(self, offset: int, data: bytes) -> None:
        _check_position(offset)
        if data:
            self._contents.write(self._file, offset, bytes(data))

    def truncate(self, size: int) -> None:
        _check_position(size)
        self._contents.truncate(self._file, size)


class Editor:
    """An archive, open for change, for one thread. A path is one that a mount of it would show.

    Only `save` changes what a reader sees. Missing folders on the way to a new member are made.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def paths(self) -> list[str]:
        """Those of all files, symlinks and folders, a folder before its content."""
        return [path for path, _ in walk(self._tree.root)]

    def open(self, path: str) -> MemberEditor:
        with _naming(path):
            if not isinstance(file := self._find(path), File):
                raise OSError(errno.EISDIR if isinstance(file, Folder) else errno.EINVAL, "not a file")
        return MemberEditor(self._tree, file)

    def read(self, path: str) -> bytes:
        member = self.open(path)
        return member.read_at(0, member.size)

    def add(
        self, path: str, content: bytes | BinaryIO, *, mode: int | None = None, mtime_ns: int | None = None
    ) -> None:
        """Add a file, or give one new content. If that fails, the file is as it was."""
        check_mode(path, mode)
        tree, stream = self._tree, io.BytesIO(content) if isinstance(content, bytes) else content
        with _naming(path):
            folder, name = self._place_for(path)
            if isinstance(file := folder.children.get(name), File):
                tree.save(file)
            else:
                file = tree.add_file(folder, name, mode)
        try:
            member = MemberEditor(tree, file)
            member.truncate(0)
            while data := stream.read(CHUNK_SIZE):
                member.write_at(member.size, data)
        except BaseException:
            tree.revert(file)
            raise
        tree.change(file, mode, mtime_ns)
        tree.save(file)

    def add_folder(self, path: str, *, mode: int | None = None, mtime_ns: int | None = None) -> None:
        check_mode(path, mode)
        with _naming(path):
            self._tree.change(self._tree.add_folder(*self._place_for(path), mode), None, mtime_ns)

    def add_symlink(self, path: str, target: str, *, mtime_ns: int | None = None) -> None:
        with _naming(path):
            self._tree.change(self._tree.add_symlink(*self._place_for(path), target), None, mtime_ns)

    def change(self, path: str, *, mode: int | None = None, mtime_ns: int | None = None) -> None:
        """Set permission bits or a modification time."""
        check_mode(path, mode)
        with _naming(path):
            self._tree.change(self._find(path), mode, mtime_ns)

    def rename(self, path: str, new_path: str) -> None:
        """As `os.replace`. No data is copied."""
        with _naming(path):
            node = self._find(path)
        with _naming(new_path):
            self._tree.move(node, *self._place_for(new_path))

    def remove(self, path: str) -> None:
        """Remove a file, a symlink or an empty folder."""
        with _naming(path):
            self._tree.remove(self._find(path))

    def save(self) -> None:
        """Commit all changes so far, or raise and leave the archive at its last commit."""
        for _, node in walk(self._tree.root):
            if isinstance(node, File):
                self._tree.save(node)
        self._tree.commit()

    def _find(self, path: str) -> Node:
        node: Node | None = self._tree.root
        for name in _names(path):
            node = node.children.get(name) if isinstance(node, Folder) else None
        if node is None:
            raise failure(errno.ENOENT)
        return node

    def _place_for(self, path: str) -> tuple[Folder, str]:
        *above, last = _names(path)
        folder = self._tree.root
        for name in above:
            if (below := folder.children.get(name)) is None:
                below = self._tree.add_folder(folder, name, None)
                below.is_implied = True
            if not isinstance(below, Folder):
                raise failure(errno.ENOTDIR)
            folder = below
        return folder, last


def _names(path: str) -> list[str]:
    check_name(path)
    names = [name for name in path.split("/") if name not in ("", ".")]
    if not names or ".." in names or "\0" in path:
        raise InvalidInput(f"{path!r} is not the path of a member")
    return names


def _check_position(position: int) -> None:
    if position < 0:
        raise InvalidInput(f"{position} lies before the start of the file")


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
