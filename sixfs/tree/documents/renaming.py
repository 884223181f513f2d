"""Renaming and deleting in a mirrored folder, in such a way that a save keeps a file's recipients."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import NamedTuple

from formats import FileSource, FormatError
from formats.blocking import no_return
from formats.errors import failure
from formats.safe.editing.editor import Editor
from formats.storage import syscalls
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.keys.policy import KEEP, Choice, File, Locks, Name
from sixfs.keys.sealing import Sealer
from sixfs.tree.documents.document import Document
from sixfs.tree.documents.neighbours import named
from sixfs.tree.mirror.descriptors import OpenFolder
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.readonly import ReadOnlyEntry
from sixfs.tree.mirror.spellings import is_same_entry
from sixfs.tree.mirror.translation import Claim, is_private
from sixfs.tree.nodes import read_only
from sixfs.tree.views.kinds import SAFE

SILLY_PATIENCE = 0.5
QUICK_TO_DELETE = 1 << 20
"""The time that a filesystem takes to free a file grows with its size."""


class _Names(NamedTuple):
    """The name that an entry has, and the one that it is to get, as the recipient policy sees them."""

    old: Name
    new: Name


def is_quick_to_delete(node: Stored) -> bool:
    return _home(node).capabilities.has_true_inodes and node.status.st_size <= QUICK_TO_DELETE


def remove(node: Stored) -> None:
    name, policy = _name_of(node), _sealer(node).policy
    with node.lock if isinstance(node, Document) else nullcontext():
        file = _about_to_leave(node)
        node.let_go()
        with node.mirror.lock:
            _delete(node)
        if file:
            policy.left(name, file, None)


def rename(node: Stored, folder: StoredFolder, name: str, target: Stored | None, flags: int) -> None:
    """Give `node` the name `name` in `folder`, where `target` has it now."""
    if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise failure(errno.EINVAL)
    if flags == RENAME_EXCHANGE and not (
        node.capabilities.has_true_inodes and folder.capabilities.has_true_inodes
    ):
        raise failure(errno.EINVAL)  # before the two have taken each other's LOCKs
    if target and not flags and is_same_entry(node, target):
        _respell(node, folder, name, target)
        return
    if isinstance(target, ReadOnlyEntry) and flags != RENAME_NOREPLACE:
        raise read_only()
    names = _Names(_name_of(node), named(folder, name))
    with _locked(node, target):
        if flags == RENAME_EXCHANGE:
            if target is None:
                raise failure(errno.ENOENT)
            _exchange(node, target, names)
        elif target is None:
            _move(node, folder, name, names)
        elif flags == RENAME_NOREPLACE:
            raise failure(errno.EEXIST)
        elif target is not node:
            _replace(node, target, names)


def _move(node: Stored, folder: StoredFolder, name: str, names: _Names) -> None:
    with node.mirror.lock, folder.opened() as fd:
        claim = folder.free_claim(fd, name, node.status.st_mode, node.layers, _suffix(node))
    with _leaving(node, names) as file:
        if isinstance(node, Document):
            _store(node, _choice(node, names, file, None))
        _rename(node, folder, claim, RENAME_NOREPLACE)


def _respell(node: Stored, folder: StoredFolder, name: str, target: Stored) -> None:
    """The source takes the new name for the old one, as with `a.txt` and `A.txt`. Nothing is replaced."""
    claim = folder.translator.new_claim(name, node.status.st_mode, node.layers, _suffix(node))
    with _locked(node), node.mirror.lock:
        _rename(node, folder, claim, 0)
        if target is not node:
            target.unlist()


def _replace(node: Stored, target: Stored, names: _Names) -> None:
    folder, sealer = _home(target), _sealer(node)
    claim = _claim_in_place_of(node, target)
    if replaced := _identified(target):
        sealer.open_model(replaced.header)  # what cannot be opened cannot be replaced
        sealer.policy.seen(names.new, replaced)
    if isinstance(target, StoredFolder):
        _make_empty(target)
    target.let_go()
    with _leaving(node, names) as file:
        if isinstance(node, Document):
            choice = _choice(node, names, file, replaced)
            is_next_version = choice.locks is Locks.NEXT_VERSION
            if is_next_version and isinstance(target, Document) and _save_as_next_version(node, target):
                return
            _store(node, choice, sync=isinstance(target, Document))
        with node.mirror.lock:
            is_same_name = claim.stored == target.name
            _rename(node, folder, claim, 0 if is_same_name else RENAME_NOREPLACE)
            if is_same_name:
                target.removed()
            else:
                _delete(target)


def _save_as_next_version(node: Document, target: Document) -> bool:
    """Save a file that was created in this mount as the next version of `target`, as for `sed -i`.

    The result is False, and nothing has changed, if `target` has no version to build on.
    """
    if node.has_version_of(target):  # they may be one file, and the last step here would delete it
        return False
    folder, mirror = _home(target), node.mirror
    with ExitStack() as stack, target.place() as (dir_fd, name):
        try:
            editor = stack.enter_context(
                Editor.existing(dir_fd, name, mirror.keyring, mirror.context.cache, target.capabilities)
            )
        except (FileNotFoundError, PermissionError, FormatError):
            return False
        was_on_disk = node.is_on_disk
        with node.saved_over(editor, target.path), node.mirror.lock, node.place() as (old_fd, old_name):
            stack.pop_all()
            target.removed()
            _forget_name(node)
            node.moved(folder, Claim(name, target.shown_name, target.layers), dir_fd)
            if was_on_disk:
                os.unlink(old_name, dir_fd=old_fd)
        with suppress(OSError):
            os.utime(".", dir_fd=dir_fd)  # as after any rename, even if no stored byte had to change
    return True


def _exchange(one: Stored, other: Stored, names: _Names) -> None:
    if isinstance(one, ReadOnlyEntry):
        raise read_only()
    claims = _claim_in_place_of(one, other), _claim_in_place_of(other, one)
    back = _Names(names.new, names.old)
    with _leaving(one, names) as first, _leaving(other, back) as second:
        choice = _choice(one, names, first, second)
        # If both were created in this mount, only the first is taken for the editor's copy.
        is_copy = choice.locks is Locks.NEXT_VERSION
        for node, chosen in (
            (one, choice),
            (other, KEEP if is_copy else _choice(other, back, second, first)),
        ):
            if isinstance(node, Document):
                _store(node, chosen, sync=True)
        _swap(one, other, claims)


def _swap(one: Stored, other: Stored, claims: tuple[Claim, Claim]) -> None:
    homes = _home(one), _home(other)
    with one.mirror.lock, homes[0].opened() as fd, homes[1].opened() as other_fd:
        if (claims[0].stored, claims[1].stored) != (other.name, one.name):
            _rename(one, homes[1], claims[0], RENAME_NOREPLACE)  # on disk, the four names all differ
            _rename(other, homes[0], claims[1], RENAME_NOREPLACE)
            return
        syscalls.rename(fd, one.name, other_fd, other.name, RENAME_EXCHANGE)
        one.moved(homes[1], claims[0], other_fd)
        other.moved(homes[0], claims[1], fd)


def _choice(node: Stored, names: _Names, file: File | None, target: File | None) -> Choice:
    return _sealer(node).policy.rename(*names, file, target) if file else KEEP


def _store(node: Document, choice: Choice, *, sync: bool = False) -> None:
    """Put a document on disk, with the LOCKs that were chosen for its new name."""
    if choice != KEEP:
        node.reseal(_sealer(node).seal(choice))
        return
    if not node.is_on_disk or sync:
        node.save(sync=sync)
    if sync:
        with (
            node.place() as (dir_fd, name),
            suppress(PermissionError),
            FileSource(name, dir_fd=dir_fd) as file,
        ):
            os.fsync(file.fd)


def _rename(node: Stored, folder: StoredFolder, claim: Claim, flags: int) -> None:
    with node.mirror.lock, node.place() as (from_fd, name), folder.opened() as to_fd:
        syscalls.rename(from_fd, name, to_fd, claim.stored, flags)
        _forget_name(node)
        node.moved(folder, claim, to_fd)
        folder.translator.admit(claim.stored)


def _delete(node: Stored) -> None:
    no_return()
    if isinstance(node, StoredFolder):
        _make_empty(node)
    if node.is_on_disk:
        remove = os.rmdir if isinstance(node, StoredFolder) else os.unlink
        with node.place() as (dir_fd, name):
            if is_quick_to_delete(node):
                node.mirror.reclaimer.delete(remove, dir_fd, name)
            else:
                remove(name, dir_fd=dir_fd)
    _forget_name(node)
    node.removed()


def _forget_name(node: Stored) -> None:
    node.unlist()
    _home(node).forget(node.name)


def _make_empty(folder: StoredFolder) -> None:
    """Delete sixfs's own journals and temporary files, if the folder holds nothing else."""
    if folder.names_not_on_disk():
        raise failure(errno.ENOTEMPTY)
    with suppress(OSError), OpenFolder(folder.open_folder()) as fd:  # closed before the folder is removed
        names, deadline = os.listdir(fd), time.monotonic() + SILLY_PATIENCE
        while any(map(folder.is_silly_name, names)) and time.monotonic() < deadline:
            time.sleep(0.01)  # the source hears of a close a moment after it has returned
            names = os.listdir(fd)
        if all(map(is_private, names)):
            for name in names:
                os.unlink(name, dir_fd=fd)


@contextmanager
def _leaving(node: Stored, names: _Names) -> Iterator[File | None]:
    """Wrap whatever gives `node` another name, and tell the policy afterwards."""
    policy, file = _sealer(node).policy, _about_to_leave(node)
    yield file
    if file:
        policy.left(names.old, file, names.new)
        with suppress(OSError):
            if renamed := _identified(node):
                policy.seen(names.new, renamed, was=file)


def _about_to_leave(node: Stored) -> File | None:
    """Describe it for the policy. Entries whose names collided with it keep their numbers for a while."""
    file, home = _identified(node), _home(node)
    with node.mirror.lock, home.opened() as fd:
        home.collisions.keep_numbers(fd, node.shown_name)
    return file


def _identified(node: Stored) -> File | None:
    return node.identify() if isinstance(node, Document) else None


def _name_of(node: Stored) -> Name:
    return named(_home(node), node.shown_name)


def _sealer(node: Stored) -> Sealer:
    """The sealer of the folder that it is in: a vault below the mounted folder has none of its own."""
    sealer = _home(node).mirror.sealer
    assert sealer
    return sealer


@contextmanager
def _locked(*nodes: Stored | None) -> Iterator[None]:
    with ExitStack() as stack:
        for document in sorted((node for node in nodes if isinstance(node, Document)), key=id):
            stack.enter_context(document.lock)
        yield


def _claim_in_place_of(node: Stored, target: Stored) -> Claim:
    if node.layers == target.layers:
        return Claim(target.name, target.shown_name, target.layers)
    translator = _home(target).translator
    return translator.new_claim(target.shown_name, node.status.st_mode, node.layers, _suffix(node))


def _suffix(node: Stored) -> str:
    return SAFE.suffix if isinstance(node, Document) else node.name[len(node.shown_name) :]


def _home(node: Stored) -> StoredFolder:
    assert node.home
    return node.home
