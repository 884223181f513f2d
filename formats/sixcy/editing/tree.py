"""An archive that is open for change, as a tree of nodes. Not thread-safe."""

import errno
import time
from collections.abc import Iterable
from contextlib import suppress
from posixpath import commonpath

from formats.blocking import may_block, no_return
from formats.cache import Cache
from formats.errors import FormatError, failure
from formats.names import NAME_MAX, STATUS_NAME
from formats.paths import StrPath
from formats.sixcy import limits
from formats.sixcy.editing import conventions, nodes
from formats.sixcy.editing.commits import Commits
from formats.sixcy.editing.contents import RECORD_SIZE, Contents
from formats.sixcy.editing.locked import LockedFile
from formats.sixcy.editing.nodes import File, Folder, Node, Symlink
from formats.sixcy.encryption import Passphrases
from formats.sixcy.members import raw
from formats.sixcy.placement import MAX_DEPTH
from formats.sixcy.records import LONGEST_PATH, check_target, storable_time
from formats.source import Closing

LONGEST_RECORD = 400
LONGEST_SPELLING = 9
"""In the INDEX, the most that a record takes besides its name and refs, and that a name's byte does."""


class Tree(Closing):
    """Nothing counts before `commit`. What has not been committed is cut off on closing."""

    def __init__(
        self, path: StrPath, passphrase: Passphrases, plugins: Iterable[StrPath], cache: Cache
    ) -> None:
        with self.closed_on_error():
            self.file = file = self._resources.enter_context(LockedFile(path))
            self.archive = archive = file.archive(passphrase, plugins, cache)
            self._encoder = conventions.encoder_for(archive)
            self._commits = commits = Commits(file, archive)
            self._resources.callback(self._cut_off)
            self.contents = Contents(file, archive, self._encoder, commits)
            self._resources.callback(self.contents.close)
            self.root = nodes.load(archive, file.status.st_mtime_ns, iter(commits.fresh_id, None))
        self._count = 1 + sum(1 for _ in nodes.walk(self.root))
        self._is_in_doubt = False
        self.changes = 0
        """How many there have been since the last commit."""

    def add_file(self, folder: Folder, name: str, mode: int | None) -> File:
        """A commit leaves it out until it has been saved."""
        file = File(0, mode, self._admit(folder, name))
        file.is_new = True
        self.contents.truncate(file, 0)
        self._add(folder, name, file)
        return file

    def add_folder(self, folder: Folder, name: str, mode: int | None) -> Folder:
        new = Folder(self._commits.fresh_id(), mode, self._admit(folder, name, is_folder=True))
        self._add(folder, name, new)
        return new

    def add_symlink(self, folder: Folder, name: str, target: str) -> Symlink:
        check_target(name, target)
        link = Symlink(self._commits.fresh_id(), None, self._admit(folder, name, target=target))
        link.target = target
        self._add(folder, name, link)
        return link

    def save(self, file: File) -> None:
        """Make the file's draft the version that the next commit takes."""
        if file.draft:
            self.contents.save_as(file, file)
            self.changes += 1

    def save_as(self, file: File, copy: File) -> None:
        """Make the file's draft the version of `copy` that the next commit takes. The draft goes on."""
        self._start_change()
        self.contents.save_as(file, copy)
        copy.id = self._commits.fresh_id()

    def revert(self, file: File) -> None:
        """Drop the file's draft, and the file too if it has never been saved."""
        self.contents.discard(file)
        if file.is_new and not file.is_removed:
            self._drop(file)

    def change(self, node: Node, mode: int | None, mtime_ns: int | None) -> None:
        """None leaves a field as it is."""
        self._start_change()
        if mode is not None:
            node.mode = mode
        if mtime_ns is not None and isinstance(node, File) and node.draft:
            node.draft_mtime_ns = storable_time(mtime_ns)
        elif mtime_ns is not None:
            node.mtime_ns = storable_time(mtime_ns)
        if isinstance(node, Folder):
            node.is_implied = False

    def remove(self, node: Node) -> None:
        """A folder must be empty. A file stays readable for whoever has it."""
        if isinstance(node, Folder) and node.children:
            raise failure(errno.ENOTEMPTY)
        self._start_change()
        self._drop(node)

    def move(self, node: Node, folder: Folder, name: str) -> None:
        """As rename(2), this replaces a file, or an empty folder."""
        self._check_move(node, folder, name)
        old = folder.children.get(name)
        if old is node:
            return
        if old and isinstance(old, Folder) != isinstance(node, Folder):
            raise failure(errno.EISDIR if isinstance(old, Folder) else errno.ENOTDIR)
        if old:
            self.remove(old)
        self._start_change()
        self._detach(node)
        _attach(folder, name, node)

    def exchange(self, one: Node, other: Node) -> None:
        assert one.parent and other.parent
        moves = (other.parent, other.name, one), (one.parent, one.name, other)
        for folder, name, node in moves:
            self._check_move(node, folder, name)
        self._start_change()
        for move in moves:
            _attach(*move)

    def commit(self) -> None:
        """Store every node, with the saved version of each file. If this fails, it can be tried again."""
        if self.changes:
            self.file.check_usable()
            may_block()
            self._is_in_doubt = True
            self.contents.store_all()
            self._commits.commit(nodes.records(self.root), self._encoder.codec)
            self.contents.committed()
            self.changes, self._is_in_doubt = 0, False

    def check_writable(self) -> None:
        """Refuse a change that no commit could take. A server is asked only after a commit has failed."""
        if self._is_in_doubt or self.file.capabilities.has_true_inodes:
            self.file.check_writable()
        else:
            self.file.check_usable()

    def _admit(self, folder: Folder, name: str, *, is_folder: bool = False, target: str = "") -> int:
        """Check that a node can be added, and return its time."""
        self._check_place(folder, name)
        if name in folder.children:
            raise failure(errno.EEXIST)
        if self._count >= limits.MAX_MEMBERS:
            raise OSError(errno.ENOSPC, f"an archive holds at most {limits.MAX_MEMBERS:,} members")
        _check_path(path := "/".join([*folder.names, name]), is_folder=is_folder)
        self.check_writable()
        self.contents.make_room(0, in_index=len(name) + len(target) + RECORD_SIZE)
        self.contents.lengthen_index(LONGEST_RECORD + LONGEST_SPELLING * len(raw(path + target)))
        return time.time_ns()

    def _add(self, folder: Folder, name: str, node: Node) -> None:
        self._start_change()
        _attach(folder, name, node)
        self._count += 1

    def _check_move(self, node: Node, folder: Folder, name: str) -> None:
        self._check_place(folder, name)
        if isinstance(node, Folder):
            above: Folder | None = folder
            while above and above is not node:
                above = above.parent
            if above:
                raise OSError(errno.EINVAL, "a folder cannot be moved into itself")
        old, new = raw("/".join(node.names)), raw(path := "/".join([*folder.names, name]))
        if new.isascii() and len(new) <= len(old) and new.count(b"/") <= old.count(b"/"):
            return  # so no path below it comes nearer to a limit
        moved = [(path, node)]
        if isinstance(node, Folder):
            moved += [(f"{path}/{below}", one) for below, one in nodes.walk(node)]
        for path, one in moved:
            _check_path(path, is_folder=isinstance(one, Folder))
        changed = len(new) - len(commonpath([old, new]))
        self.contents.lengthen_index(LONGEST_SPELLING * changed * len(moved))

    def _check_place(self, folder: Folder, name: str) -> None:
        if folder.is_removed:
            raise failure(errno.ENOENT)
        if len(raw(name)) > NAME_MAX:
            raise failure(errno.ENAMETOOLONG)
        if name == STATUS_NAME and folder is self.root:
            raise OSError(errno.EPERM, f"the name {name} is taken by the mount's status")

    def _drop(self, node: Node) -> None:
        self._detach(node)
        node.is_removed = True
        self._count -= 1

    def _detach(self, node: Node) -> None:
        assert node.parent
        del node.parent.children[node.name]
        node.parent.mtime_ns = time.time_ns()

    def _start_change(self) -> None:
        self.check_writable()
        no_return()
        self.changes += 1

    def _cut_off(self) -> None:
        with suppress(OSError, FormatError):  # or else the next writer will
            self.file.cut(self._commits.last.stop)


def _attach(folder: Folder, name: str, node: Node) -> None:
    folder.attach(name, node)
    folder.mtime_ns = time.time_ns()


def _check_path(path: str, *, is_folder: bool) -> None:
    if path.count("/") + is_folder > MAX_DEPTH:
        raise OSError(errno.ENAMETOOLONG, f"an archive's folders nest at most {MAX_DEPTH} deep")
    if len(raw(path)) >= LONGEST_PATH:
        raise OSError(errno.ENAMETOOLONG, f"a path in an archive has fewer than {LONGEST_PATH:,} bytes")
