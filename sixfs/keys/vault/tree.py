"""A vault's entries as a command walks them: by descriptor, at any depth, under their shown names."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from formats.names import NAME_MAX, named_apart
from formats.paths import READABLE, Descriptor, path_to
from formats.safe.editing.stored import StoredFile
from formats.storage.capabilities import capabilities_of
from formats.storage.syscalls import RENAME_NOREPLACE, rename
from formats.walking import walk
from sixfs import mount_table
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault.files import ADOPT_PLAIN, Keys, VaultKeyring
from sixfs.keys.vault.finding import KEY_FOLDER, is_a_tools
from sixfs.keys.vault.folders import hold_place
from sixfs.keys.vault.naming import TOP, Meaning, Naming
from sixfs.keys.vault.tokens import Kind, Tag

OPEN_FOLDERS = 64


class Node:
    """An entry of a vault on disk."""

    __slots__ = ("children", "kind", "meaning", "name", "parent", "stored")

    def __init__(self, parent: "Node | None", stored: str, meaning: Meaning, kind: int) -> None:
        self.parent: Node = parent  # type: ignore[assignment]
        """Only the top has none."""
        self.stored, self.meaning = stored, meaning
        self.name = meaning.name
        """The one that a mount shows, with its number if another entry wants it too."""
        self.kind = kind
        """S_IFREG, S_IFDIR, S_IFLNK, or 0 for any other."""
        self.children: Listing | None = None

    @property
    def is_folder(self) -> bool:
        return self.kind == stat.S_IFDIR

    @property
    def why_foreign(self) -> str:
        """As far as its name and its kind tell."""
        if self.kind == stat.S_IFLNK or (self.kind == stat.S_IFREG and not self.meaning.is_safe):
            return f"foreign: a plain {'symlink' if self.kind == stat.S_IFLNK else 'file'}; {ADOPT_PLAIN}"
        return self.meaning.foreign

    def chain(self) -> list["Node"]:
        """The entries from below the top down to this one."""
        nodes, node = [], self
        while node.parent:
            nodes.append(node)
            node = node.parent
        return nodes[::-1]

    @property
    def path(self) -> str:
        return "/".join(node.name for node in self.chain())

    @property
    def stored_path(self) -> str:
        return "/".join(node.stored for node in self.chain())

    @property
    def plain_name(self) -> str:
        """What it would be stored as with plain names. Messages use this, and commands take it."""
        return self.name + SUFFIX * self.meaning.is_safe if self.meaning.token else self.stored

    @property
    def plain_path(self) -> str:
        return "/".join(node.plain_name for node in self.chain())


class Listing(dict[str, Node]):
    """A folder's entries by their shown names."""

    def __init__(self) -> None:
        self.of_tools: list[Node] = []
        """What git or a sync tool keeps there."""
        self.own: list[str] = []
        """The stored names of sixfs's own files."""
        self._stored: dict[str, Node] = {}

    def by_stored_name(self) -> dict[str, Node]:
        self._stored = self._stored or {node.stored: node for node in self.values()}
        return self._stored


class Tree:
    """Each folder is read once. It follows no symlink, and enters no sixfs mount."""

    def __init__(self, root: str, keys: Keys, root_fd: int | None = None) -> None:
        self.root, self.keys = root, keys
        self.top = Node(None, "", TOP, stat.S_IFDIR)
        self._root_fd = Descriptor(os.open(root if root_fd is None else ".", READABLE, dir_fd=root_fd))
        self.capabilities = capabilities_of(self._root_fd)
        self.naming = Naming(keys, min(os.fstatvfs(self._root_fd).f_namemax or NAME_MAX, NAME_MAX))
        self._open: dict[Node, Descriptor] = {}
        self._mounted = {os.path.relpath(path, root) for path in mount_table.mountpoints()}
        self._mounted_names = set(map(os.path.basename, self._mounted))

    def fd(self, folder: Node) -> int:
        waiting = []
        while folder.parent and folder not in self._open:
            waiting.append(folder)
            folder = folder.parent
        fd = self._open.get(folder, self._root_fd)
        for node in reversed(waiting):
            fd = self._open[node] = Descriptor(os.open(node.stored, READABLE | os.O_NOFOLLOW, dir_fd=fd))
            if len(self._open) > OPEN_FOLDERS:
                del self._open[next(iter(self._open))]
        return fd

    def listing(self, folder: Node) -> Listing:
        if folder.children is None:
            folder.children = self._read(folder)
        return folder.children

    def below(self, top: Node, on_error: Callable[[Node, OSError], None]) -> Iterator[Node]:
        """Yield each folder before its content, in order of name."""

        def content(node: Node) -> list[Node]:
            try:
                return [one for _, one in sorted(self.listing(node).items())] if node.is_folder else []
            except FileNotFoundError:
                return []
            except OSError as error:
                on_error(node, error)
                return []

        return walk(content(top), content)

    def node(self, folder: Node, stored: str, kind: int) -> Node | None:
        meaning = self.naming.meaning(folder.meaning, stored, kind == stat.S_IFREG, partial(self.fd, folder))
        return meaning and Node(folder, stored, meaning, kind)

    def status(self, node: Node) -> os.stat_result:
        return os.lstat(node.stored, dir_fd=self.fd(node.parent)) if node.parent else os.fstat(self._root_fd)

    def handle(self, node: Node) -> str:
        return path_to(self.fd(node.parent), node.stored) if node.parent else path_to(self._root_fd, ".")

    def file(self, node: Node) -> StoredFile:
        return StoredFile(self.fd(node.parent), node.stored)

    def keyring(self, node: Node) -> VaultKeyring:
        return VaultKeyring(lambda: self.keys, node.meaning.tag, node.meaning.foreign)

    def on_disk(self, node: Node) -> str:
        return os.path.join(self.root, node.stored_path).rstrip("/") or "/"

    def label(self, node: Node) -> str:
        """What a message calls an entry."""
        return os.path.join(self.root, node.plain_path)

    def new_name(self, folder: Node, name: str, tag: Tag, *, hidden: bool = False) -> str:
        """Return a stored name that is ready for use."""
        stored = self.naming.stored_name(folder.meaning, name, tag, hidden=hidden)
        self.naming.prepare(self.fd(folder), stored)
        return stored

    def rename(self, node: Node, stored: str, folder: Node | None = None) -> None:
        """Give it another stored name, in its own folder or in `folder`, with no other entry lost."""
        folder = folder or node.parent
        if (folder, stored) != (node.parent, node.stored):
            fd = self.fd(node.parent)
            rename(fd, node.stored, self.fd(folder), stored, RENAME_NOREPLACE)
            self.naming.release(fd, node.stored)
            renamed = self.node(folder, stored, node.kind)
            assert renamed
            node.parent, node.stored, node.meaning = folder, stored, renamed.meaning

    def make_folder(self, parent: Node, name: str) -> Node:
        stored = self.new_name(parent, name, Tag.new(Kind.BARE))
        os.mkdir(stored, dir_fd=self.fd(parent))
        folder = self.node(parent, stored, stat.S_IFDIR)
        assert folder
        if self.keys.hides_names:
            hold_place(self.handle(folder))
        parent.children = None
        return folder

    def _read(self, folder: Node) -> Listing:
        listing, nodes, fd = Listing(), [], self.fd(folder)
        with os.scandir(Descriptor(os.open(".", READABLE, dir_fd=fd))) as entries:
            kinds = {entry.name: _kind(entry) for entry in entries}
        for stored, kind in kinds.items():
            if not (node := self.node(folder, stored, kind)):
                listing.own.append(stored)
            elif stored in self._mounted_names and node.stored_path in self._mounted:
                continue
            elif not is_a_tools(stored, fd, is_folder=node.is_folder, at_top=not folder.parent):
                nodes.append(node)
            elif stored != KEY_FOLDER:
                listing.of_tools.append(node)
        nodes.sort(key=lambda node: node.meaning.rank(node.stored))
        for name, node in named_apart((node.name, node) for node in nodes).items():
            listing[name], node.name = node, name
        return listing


def _kind(entry: os.DirEntry[str]) -> int:
    with suppress(OSError):
        if entry.is_symlink():
            return stat.S_IFLNK
        return stat.S_IFREG if entry.is_file() else stat.S_IFDIR * entry.is_dir()
    return 0
