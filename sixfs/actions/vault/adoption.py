"""Takes foreign entries into a vault. An original goes only once its copy is synced, and reads back."""

import errno
import os
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from formats import BytesSource, Damaged, FileSource, FormatError, InvalidInput, Source
from formats.names import Numbering
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing.editor import Editor
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import unlocked_reader
from formats.source import chunks
from formats.storage import leases, links
from formats.storage.identity import signature
from formats.storage.modes import ACCESS_ACL
from formats.storage.pending import PendingFile
from formats.storage.syscalls import if_allowed
from sixfs.actions.vault.batches import (
    Bar,
    attempt,
    changing_folders,
    failure_in,
    in_batches,
    sync_all,
    sync_folders,
)
from sixfs.actions.vault.foreign import Foreign, Sort
from sixfs.actions.vault.resealing import Resealed, read_back, reseal
from sixfs.errors import Failure
from sixfs.keys.vault import files, xattrs
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.folders import clear_out, hold_place
from sixfs.keys.vault.tokens import Kind, Tag
from sixfs.keys.vault.tree import Node, Tree

_Names = list[Foreign]
"""The names of one plain file."""


class _Copy(NamedTuple):
    """A plain file on its way in. If a stopped run has stored it already, there is no `editor`."""

    names: _Names
    original: FileSource | None
    digest: bytes
    tag: Tag
    editor: Editor | None = None
    file: PendingFile | None = None


class Adoption:
    def __init__(self, tree: Tree, own: Keyring, bar: Bar) -> None:
        """`own` is the user's keyring, for a foreign SAFE file."""
        self._tree, self._own, self._bar = tree, own, bar
        self._homes: dict[Node, Node] = {}  # a folder's entries go to the vault's folder of that name, if any
        self._wanted: dict[Node, dict[str, Node]] = {}  # for each of those, its own entries by their names
        self._numbering = Numbering()

    def adopt(self, found: list[Foreign]) -> Iterator[tuple[Foreign, Failure | None]]:
        tree, above = self._tree, {self._tree.top: None}
        for one in found:
            if one.node.parent not in above:
                above |= dict.fromkeys(one.node.parent.chain())
            if one.node.is_folder:
                above[one.node] = None
        for folder in list(above)[1:]:
            with suppress(OSError):
                self._homes[folder] = self._home_of(folder)
        with changing_folders(tree, {*above, *self._homes.values()}):
            failed = set()
            for one in (one for one in found if one.sort is Sort.NAME):
                failure = failure_in(partial(self._tree.label, one.node), partial(self._move, one.node))
                failed |= {one.node} if failure or one.node.parent in failed else set()
                yield one, failure
            for folder in above if tree.capabilities.has_true_inodes else ():
                with suppress(OSError):
                    self._hide_xattrs(folder)
            rest = [one for one in found if one.sort is not Sort.NAME and one.node.parent not in failed]
            yield from self._encrypt([one for one in rest if one.sort in (Sort.PLAIN, Sort.SYMLINK)])
            yield from self._reseal([one for one in rest if one.sort not in (Sort.PLAIN, Sort.SYMLINK)])
            for folder in reversed(above):
                if self._home(folder) is not folder:
                    with suppress(OSError):
                        clear_out(tree.handle(folder), lambda name: not tree.node(folder, name, stat.S_IFREG))  # noqa: B023
                        os.rmdir(folder.stored, dir_fd=tree.fd(folder.parent))
            sync_folders(tree, map(self._home, above))

    def _home(self, folder: Node) -> Node:
        return self._homes.get(folder, folder)

    def _home_of(self, folder: Node) -> Node:
        """A rotation on another machine can leave one folder under two stored names."""
        twin = self._own_entries(self._home(folder.parent)).get(folder.meaning.name)
        is_same = (
            twin and twin.is_folder and (twin.meaning.tag == folder.meaning.tag or not folder.meaning.token)
        )
        return twin if twin and is_same else folder

    def _own_entries(self, folder: Node) -> dict[str, Node]:
        if folder not in self._wanted:
            nodes = reversed(self._tree.listing(folder).values())
            self._wanted[folder] = {node.meaning.name: node for node in nodes if not node.why_foreign}
        return self._wanted[folder]

    def _move(self, node: Node, kind: Kind | None = None) -> None:
        """Give an entry a name that is the vault's: its own, unless another entry has that."""
        tree, home, name = self._tree, self._home(node.parent), node.meaning.name
        if self._home(node) is not node or (
            node.meaning.is_current and not node.why_foreign and home is node.parent
        ):
            return
        if (taken := self._own_entries(home)).get(name, node) is not node:
            name = self._numbering.free(name, taken)
        tree.rename(node, tree.new_name(home, name, Tag(kind or Kind.BARE, node.meaning.tag.id)), home)
        node.name, taken[name] = name, node
        if node.is_folder:
            hold_place(tree.handle(node))

    def _hide_xattrs(self, folder: Node) -> None:
        handle = self._tree.handle(folder)
        xattrs.renew(handle, self._tree.keys, files.Keys(self._tree.keys.all))
        for name, value in xattrs.plain(handle).items():
            if name not in xattrs.ACLS:
                xattrs.write(self._tree.handle(self._home(folder)), self._tree.keys, name, value)
                os.removexattr(handle, name)

    def _reseal(self, found: list[Foreign]) -> Iterator[tuple[Foreign, Failure | None]]:
        tree, sorts = self._tree, {one.node: one.sort for one in found}

        def keyring(node: Node) -> Keyring:
            if sorts[node] is Sort.DOUBTED:  # its LOCK may be what is damaged
                with suppress(FormatError), tree.file(node) as file:
                    unlocked_reader(read_layout(file.content), tree.keyring(node))
                    return tree.keyring(node)
            return self._own if sorts[node] is Sort.SAFE else files.only(*tree.keys.all)

        def work(batch: Sequence[Foreign]) -> list[Resealed | Failure | None]:
            return reseal(tree, [one.node for one in batch], self._tree.label, keyring)

        sizes, may_fork = [one.status.st_size for one in found], Sort.SAFE not in sorts.values()
        results = list(in_batches(work, found, sizes, self._bar, "adopting", may_fork=may_fork))
        sync_folders(tree, (one.node.parent for one in found))
        for one, result in results:
            if isinstance(result, Resealed):
                with suppress(OSError):
                    xattrs.renew(tree.handle(one.node), tree.keys, files.Keys(tree.keys.all))
                yield (
                    one,
                    failure_in(
                        partial(self._tree.label, one.node), partial(self._move, one.node, result.kind)
                    ),
                )
            else:
                yield one, result

    def _encrypt(self, found: list[Foreign]) -> Iterator[tuple[Foreign, Failure | None]]:
        by_inode: dict[object, _Names] = defaultdict(list)
        for one in found:
            is_linked = one.status.st_nlink > 1 and self._tree.capabilities.has_true_inodes
            by_inode[signature(one.status)[:2] if is_linked else one.node].append(one)
            self._own_entries(self._home(one.node.parent))
        groups = list(by_inode.values())
        sizes = [names[0].status.st_size for names in groups]
        for names, failure in in_batches(self._encrypt_batch, groups, sizes, self._bar, "adopting"):
            yield from ((one, failure) for one in names)

    def _encrypt_batch(self, groups: Sequence[_Names]) -> list[Failure | None]:
        labels = [partial(self._tree.label, names[0].node) for names in groups]
        with ExitStack() as stack:
            copies = [
                attempt(label, partial(self._stage, names, stack))
                for label, names in zip(labels, groups, strict=True)
            ]
            sync_all(
                [one.file.fd for one in copies if isinstance(one, _Copy) and one.file],
                self._tree.capabilities,
            )
            copies = [
                attempt(label, partial(self._publish, one)) if isinstance(one, _Copy) else one
                for label, one in zip(labels, copies, strict=True)
            ]
            sync_folders(self._tree, (self._home(one.node.parent) for names in groups for one in names))
            return [
                failure_in(label, partial(self._delete, one)) if isinstance(one, _Copy) else one
                for label, one in zip(labels, copies, strict=True)
            ]

    def _stage(self, names: _Names, stack: ExitStack) -> _Copy:
        tree, (node, sort, status) = self._tree, names[0]
        fd, is_symlink = tree.fd(node.parent), sort is Sort.SYMLINK
        original = None if is_symlink else stack.enter_context(FileSource(node.stored, dir_fd=fd))
        if original and leases.has_writer(original.fd):
            raise OSError(errno.EBUSY, "not adopted, as a program has it open for writing")
        content: Source = original or BytesSource(os.fsencode(os.readlink(node.stored, dir_fd=fd)))
        digest = files.digest(content, is_symlink=is_symlink)
        twins = list(filter(None, map(self._twin, names)))
        for twin in twins:
            if self._stored_digest(twin) != digest:
                raise InvalidInput(f"not adopted, as {twin.plain_name} is there already; rename one of them")
        if twins:
            return _Copy(names, original, digest, twins[0].meaning.tag)
        tag = Tag.new(Kind.SYMLINK if is_symlink else tree.keys.kind_for(DEFAULT_CONFIG))
        salt = files.new_salt(is_symlink=is_symlink)
        home, envelope = self._home(node.parent), partial(tree.keys.envelope_for, tag, DEFAULT_CONFIG, salt)
        stored, mode = tree.new_name(home, _name_of(node), tag), 0o666 if is_symlink else 0o600
        editor = stack.enter_context(Editor.new(tree.fd(home), stored, envelope, salt=salt, mode=mode))
        for chunk in chunks(content):
            editor.write_at(editor.size, chunk)
        _pass_attributes(original, status, editor.fd, tree.keys)
        return _Copy(names, original, digest, tag, editor, editor.write_out())

    def _publish(self, copy: _Copy) -> _Copy:
        tree, status = self._tree, copy.names[0].status
        if copy.editor and copy.file:
            if read_back(copy.editor, copy.file) != copy.digest:
                raise Damaged("not adopted, as its copy did not read back as it was written")
            self._check_unchanged(copy)
            copy.editor.save_as(copy.file, (status.st_atime_ns, status.st_mtime_ns))
            fd, stored = copy.editor.place.dir_fd, copy.editor.name
        else:
            twin = next(filter(None, map(self._twin, copy.names)))
            fd, stored = tree.fd(twin.parent), twin.stored
        lacking = [one.node for one in copy.names[bool(copy.editor) :] if not self._twin(one)]
        if lacking:
            with FileSource(stored, dir_fd=fd) as file:
                if file.status.st_nlink == 1:
                    links.mark(file.fd, KEY_FOLDER)
                os.fsync(file.fd)
        for node in lacking:
            home = self._home(node.parent)
            os.link(
                stored, tree.new_name(home, _name_of(node), copy.tag), src_dir_fd=fd, dst_dir_fd=tree.fd(home)
            )
        return copy

    def _delete(self, copy: _Copy) -> None:
        self._check_unchanged(copy)
        for node, _, _ in copy.names:
            os.unlink(node.stored, dir_fd=(fd := self._tree.fd(node.parent)))
            self._tree.naming.release(fd, node.stored)

    def _check_unchanged(self, copy: _Copy) -> None:
        is_same = all(signature(self._tree.status(one.node)) == signature(one.status) for one in copy.names)
        if not is_same or (copy.original and leases.has_writer(copy.original.fd)):
            raise InvalidInput("not adopted, as it changed meanwhile; try again")

    def _twin(self, one: Foreign) -> Node | None:
        """The vault's entry that has this one's name."""
        twin = self._own_entries(self._home(one.node.parent)).get(_name_of(one.node))
        return None if twin is one.node else twin

    def _stored_digest(self, twin: Node) -> bytes | None:
        """Sync a copy that a stopped run may have left, and read it back from the disk."""
        if twin.meaning.is_safe:
            with suppress(FormatError), self._tree.file(twin) as file:
                os.fsync(file.fd)
                os.posix_fadvise(file.fd, 0, 0, os.POSIX_FADV_DONTNEED)
                return files.stored_digest(
                    unlocked_reader(read_layout(file.content), self._tree.keyring(twin))
                )
        return None


def _name_of(plain: Node) -> str:
    return plain.meaning.name if plain.meaning.token else plain.stored


def _pass_attributes(original: FileSource | None, status: os.stat_result, fd: int, keys: files.Keys) -> None:
    with if_allowed():
        os.fchown(fd, status.st_uid, status.st_gid)
    if original:
        with suppress(OSError):  # one that the folder has passed on
            os.removexattr(fd, ACCESS_ACL)
        for name, value in xattrs.plain(original.fd).items():
            xattrs.write(fd, keys, name, value)
        with if_allowed():
            os.fchmod(fd, stat.S_IMODE(status.st_mode))
