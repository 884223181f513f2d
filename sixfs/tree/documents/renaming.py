"""Renaming and deleting in a mirrored folder, in such a way that a save keeps a file's recipients."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from formats import FileSource, FormatError
from formats.safe.editing.editor import Editor
from formats.storage import syscalls
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.keys.policy import Vacancy
from sixfs.tree.documents.document import Document
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.readonly import Packed
from sixfs.tree.mirror.translation import Claim, is_private
from sixfs.tree.nodes import failure, read_only
from sixfs.tree.views.kinds import SAFE


def remove(node: Stored) -> None:
    with _locked(node), _leaving(node, is_deleted=True), node.mirror.lock:
        _delete(node)


def rename(node: Stored, folder: StoredFolder, name: str, target: Stored | None, flags: int) -> None:
    """Give `node` the name `name` in `folder`, where `target` has it now."""
    if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise failure(errno.EINVAL)
    if isinstance(target, Packed) and flags != RENAME_NOREPLACE:
        raise read_only()
    with _locked(node, target):
        if flags == RENAME_EXCHANGE:
            if target is None:
                raise failure(errno.ENOENT)
            _exchange(node, target)
        elif target is None:
            _move(node, folder, name)
        elif flags == RENAME_NOREPLACE:
            raise failure(errno.EEXIST)
        elif target is not node:
            _replace(node, target)


def _move(node: Stored, folder: StoredFolder, name: str) -> None:
    with node.mirror.lock, folder.opened() as fd:
        claim = folder.free_claim(fd, name, node.status.st_mode, node.layers, _suffix(node))
    vacancy = node.mirror.writable().vacancy(folder.path_of(name))
    with _leaving(node):
        if isinstance(node, Document):
            _settle(node, vacancy)
        _rename(node, folder, claim, RENAME_NOREPLACE)


def _replace(node: Stored, target: Stored) -> None:
    folder = _home(target)
    claim = _claim_in_place_of(node, target)
    vacancy = target.vacancy() if isinstance(target, Document) else None
    if vacancy:
        node.mirror.writable().inherit(vacancy)  # what cannot be opened cannot be replaced
    if isinstance(target, StoredFolder):
        _make_empty(target)
    with _leaving(node) as own:
        if isinstance(node, Document):
            if isinstance(target, Document) and own and own.was_newcomer and _pour(node, target):
                return
            _settle(node, vacancy, sync=isinstance(target, Document))
        with node.mirror.lock:
            is_same_name = claim.stored == target.name
            _rename(node, folder, claim, 0 if is_same_name else RENAME_NOREPLACE)
            if is_same_name:
                target.removed()
            else:
                _delete(target)


def _pour(node: Document, target: Document) -> bool:
    """Save a newcomer as the next version of `target`. False if that has no version to build on."""
    folder, context = _home(target), node.mirror.context
    with ExitStack() as stack, target.place() as (dir_fd, name):
        try:
            editor = stack.enter_context(Editor.existing(dir_fd, name, context.keyring, context.cache))
        except (FileNotFoundError, PermissionError, FormatError):
            return False
        was_unborn = node.is_unborn
        with node.poured_into(editor), node.mirror.lock, node.place() as (old_fd, old_name):
            stack.pop_all()
            target.removed()
            _unname(node)
            node.moved(folder, Claim(name, target.shown_name, target.layers), dir_fd)
            if not was_unborn:
                os.unlink(old_name, dir_fd=old_fd)
    return True


def _exchange(one: Stored, other: Stored) -> None:
    if isinstance(one, Packed):
        raise read_only()
    claims = _claim_in_place_of(one, other), _claim_in_place_of(other, one)
    vacancies = [node.vacancy() if isinstance(node, Document) else None for node in (one, other)]
    for node, vacancy in zip((one, other), reversed(vacancies), strict=True):
        if isinstance(node, Document):  # of two newcomers, only the one that is named first is the copy
            is_copy = node is one or not (vacancies[0] and vacancies[0].was_newcomer)
            _settle(node, vacancy if is_copy else None, sync=True)
    homes = _home(one), _home(other)
    with one.mirror.lock, homes[0].opened() as fd, homes[1].opened() as other_fd:
        if (claims[0].stored, claims[1].stored) != (other.name, one.name):
            _rename(one, homes[1], claims[0], RENAME_NOREPLACE)  # on disk, the four names all differ
            _rename(other, homes[0], claims[1], RENAME_NOREPLACE)
            return
        syscalls.rename(fd, one.name, other_fd, other.name, RENAME_EXCHANGE)
        one.moved(homes[1], claims[0], other_fd)
        other.moved(homes[0], claims[1], fd)


def _settle(node: Document, vacancy: Vacancy | None, *, sync: bool = False) -> None:
    """Put a document on disk, with the LOCKs of the file that it stands in for if it is a newcomer."""
    locksmith, own = node.mirror.writable(), node.vacancy()
    if vacancy and own and own.was_newcomer and (envelope := locksmith.inherit(vacancy)):
        node.reseal(envelope, locksmith.salt(for_newcomer=vacancy.was_newcomer))
        return
    if node.is_unborn or sync:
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
        _unname(node)
        node.moved(folder, claim, to_fd)
        folder.naming.admit(claim.stored)


def _delete(node: Stored) -> None:
    with node.place() as (dir_fd, name):
        if isinstance(node, StoredFolder):
            _make_empty(node)
            os.rmdir(name, dir_fd=dir_fd)
        elif not node.is_unborn:
            os.unlink(name, dir_fd=dir_fd)
    _unname(node)
    node.removed()


def _unname(node: Stored) -> None:
    node.unlist()
    _home(node).naming.dismiss(node.name)
    _home(node).rivals.forget(node.name)


def _make_empty(folder: StoredFolder) -> None:
    """Journals that have outlived their files do not count as content."""
    if folder.unborn():
        raise failure(errno.ENOTEMPTY)
    with suppress(OSError), folder.opened() as fd:
        names = os.listdir(fd)
        if all(map(is_private, names)):
            for name in names:
                os.unlink(name, dir_fd=fd)


@contextmanager
def _leaving(node: Stored, *, is_deleted: bool = False) -> Iterator[Vacancy | None]:
    """Around whatever takes `node` from its name: keeps its rivals in place, and remembers its LOCKs."""
    path, vacancy = node.path, node.vacancy() if isinstance(node, Document) else None
    with node.mirror.lock, _home(node).opened() as fd:
        _home(node).rivals.keep_numbers(fd, node.shown_name)
    yield vacancy
    if vacancy:
        node.mirror.writable().vacate(path, vacancy._replace(was_deleted=is_deleted))


@contextmanager
def _locked(*nodes: Stored | None) -> Iterator[None]:
    with ExitStack() as stack:
        for document in sorted((node for node in nodes if isinstance(node, Document)), key=id):
            stack.enter_context(document.lock)
        yield


def _claim_in_place_of(node: Stored, target: Stored) -> Claim:
    if node.layers == target.layers:
        return Claim(target.name, target.shown_name, target.layers)
    return _home(target).naming.new_claim(target.shown_name, node.status.st_mode, node.layers, _suffix(node))


def _suffix(node: Stored) -> str:
    return SAFE.suffix if isinstance(node, Document) else node.name[len(node.shown_name) :]


def _home(node: Stored) -> StoredFolder:
    assert node.home
    return node.home
