"""A vault's folder as content, for `unpack` to write out."""

import os
import stat
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress

from formats import BytesSource, FormatError, Locked, Source
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import Reader, unlocked_reader
from formats.storage.links import links_of
from sixfs.keys import salts
from sixfs.keys.vault import files, xattrs
from sixfs.keys.vault.tokens import Kind
from sixfs.keys.vault.tree import Node, Tree
from sixfs.views.content import Content, Directory, Fifo, File, Symlink

OnError = Callable[[Node, Exception], None]


class _Stored(Content):
    """What the entry on disk says of it."""

    def __init__(self, tree: Tree, node: Node, status: os.stat_result) -> None:
        self._tree, self._node, self._status = tree, node, status

    @property
    def mode(self) -> int | None:
        return stat.S_IMODE(self._status.st_mode)

    @property
    def mtime_ns(self) -> int:
        return self._status.st_mtime_ns

    @property
    def owner(self) -> tuple[int, int] | None:
        return self._status.st_uid, self._status.st_gid

    @property
    def xattrs(self) -> Mapping[str, bytes]:
        tree = self._tree
        return xattrs.read(tree.handle(self._node), tree.keys) if tree.capabilities.has_true_inodes else {}

    @property
    def inode(self) -> Hashable:
        status, node = self._status, self._node
        is_linked = status.st_nlink > 1 and links_of(status, self._tree.fd(node.parent), node.stored) > 1
        return (status.st_dev, status.st_ino) if is_linked else None


class Folder(_Stored, Directory):
    def __init__(self, tree: Tree, node: Node, on_error: OnError, *, is_top: bool = True) -> None:
        """An entry that is foreign or unreadable is left out, and goes to `on_error`."""
        super().__init__(tree, node, tree.status(node))
        self._on_error, self._is_top = on_error, is_top
        self._entries: dict[str, Content] | None = None

    @property
    def mode(self) -> int | None:
        """The top has none, so that a new one is private."""
        return None if self._is_top else super().mode

    @property
    def owner(self) -> tuple[int, int] | None:
        return None if self._is_top else super().owner

    @property
    def xattrs(self) -> Mapping[str, bytes]:
        return {
            name: value
            for name, value in super().xattrs.items()
            if not (self._is_top and name in xattrs.ACLS)
        }

    def lookup(self, name: str) -> Content | None:
        return self._read().get(name)

    def entries(self) -> Iterator[tuple[str, Content]]:
        return iter(self._read().items())

    def _read(self) -> dict[str, Content]:
        if self._entries is None:
            self._entries, nodes = {}, []
            try:
                nodes = sorted(self._tree.listing(self._node).items())
            except OSError as error:
                self._on_error(self._node, error)
            for name, node in nodes:
                try:
                    with suppress(FileNotFoundError):
                        self._entries[name] = self._content(node)
                except (OSError, FormatError) as error:
                    self._on_error(node, error)
        return self._entries

    def _content(self, node: Node) -> Content:
        tree, kind = self._tree, node.meaning.tag.kind
        if node.why_foreign:
            raise Locked(node.why_foreign)
        if node.is_folder:
            return Folder(tree, node, self._on_error, is_top=False)
        status = tree.status(node)
        if kind is Kind.BARE:
            if not stat.S_ISFIFO(status.st_mode):
                raise OSError(0, "a socket or a device is not unpacked")
            return _Fifo(tree, node, status)
        if kind is Kind.FILE and (size := files.size_from_stored(status.st_size)) is not None:
            return _File(tree, node, status, size)
        with tree.file(node) as file:
            layout = read_layout(file.content)
            if salts.is_symlink(layout.salt):
                target = files.link_target(unlocked_reader(layout, tree.keyring(node)))
                return Symlink(target, status.st_mtime_ns, (status.st_uid, status.st_gid))
            return _File(tree, node, status, layout.size)


class _Fifo(_Stored, Fifo):
    pass


class _File(_Stored, File):
    def __init__(self, tree: Tree, node: Node, status: os.stat_result, size: int) -> None:
        super().__init__(tree, node, status)
        self._size = size

    def size(self) -> int:
        return self._size

    def whole_content(self) -> bytes:
        reader = self._reader(BytesSource(self._tree.file(self._node).read_and_close()))
        return reader.read_at(0, reader.size)

    def open(self) -> Source:
        file = self._tree.file(self._node)
        with file.closed_on_error():
            reader = self._reader(file.content)
        weakref.finalize(reader, file.close)
        return reader

    def _reader(self, source: Source) -> Reader:
        return unlocked_reader(read_layout(source), self._tree.keyring(self._node))
