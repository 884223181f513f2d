"""Encrypts SAFE files anew under a vault's current key, each in its place and all or nothing."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from formats import Damaged, FileSource
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing.editor import Editor
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader
from formats.storage.pending import PendingFile
from sixfs.actions.vault.batches import attempt, sync_all
from sixfs.errors import Failure
from sixfs.keys import salts
from sixfs.keys.vault import files
from sixfs.keys.vault.tokens import Kind, Tag
from sixfs.keys.vault.tree import Node, Tree

LATER_NS = 2 * 10**9
"""A file's time moves by this much. Its size is the same, so rsync would not see the change otherwise."""
_USUAL = DEFAULT_CONFIG, DEFAULT_CONFIG.for_size(files.LARGEST_LINEAR + 1)


class Resealed(NamedTuple):
    kind: Kind
    """What a hidden name can say of the file."""
    has_changed: bool


class _Staged(NamedTuple):
    editor: Editor
    file: PendingFile | None
    result: Resealed


def reseal(
    tree: Tree,
    nodes: Sequence[Node],
    label: Callable[[Node], str],
    adopted_with: Callable[[Node], Keyring] | None = None,
) -> list[Resealed | Failure | None]:
    """A rotation passes over what has the current key. What is adopted is always encrypted, and read back."""
    with ExitStack() as stack:
        staged = [
            attempt(partial(label, node), partial(_stage, tree, node, adopted_with, stack)) for node in nodes
        ]
        sync_all([one.file.fd for one in staged if isinstance(one, _Staged) and one.file], tree.capabilities)
        return [
            attempt(partial(label, node), partial(_save, one, check=bool(adopted_with)))
            if isinstance(one, _Staged)
            else one
            for node, one in zip(nodes, staged, strict=True)
        ]


def read_back(editor: Editor, file: PendingFile) -> bytes:
    """Return the digest of what a synced file holds on the disk."""
    with suppress(OSError):
        os.posix_fadvise(file.fd, 0, 0, os.POSIX_FADV_DONTNEED)
    with FileSource(file.fd) as copy:
        return files.stored_digest(checked_reader(read_layout(copy), editor.keys.envelope))


def _stage(
    tree: Tree, node: Node, adopted_with: Callable[[Node], Keyring] | None, stack: ExitStack
) -> _Staged:
    keyring, keys, tag = (adopted_with or tree.keyring)(node), tree.keys, node.meaning.tag
    editor = stack.enter_context(Editor.existing(tree.fd(node.parent), node.stored, keyring))
    header, size = editor.keys.envelope.header, editor.size
    is_vaults = any(files.is_under(header, key) for key in keys.all)
    is_symlink = is_vaults and salts.is_symlink(editor.keys.salt)
    is_usual = not is_vaults or header.config in _USUAL
    kind = (
        Kind.SYMLINK
        if is_symlink
        else Kind.FILE
        if keys.hides_names and (is_usual or tag.kind is Kind.FILE)
        else Kind.ANY_SAFE
    )
    if not adopted_with and files.is_under(header, keys.current[0]):
        is_as_said = kind is not Kind.FILE or header.config == DEFAULT_CONFIG.for_size(size)
        return _Staged(editor, None, Resealed(kind if is_as_said else Kind.ANY_SAFE, has_changed=False))
    salt, config = files.new_salt(is_symlink=is_symlink), header.config if is_vaults else DEFAULT_CONFIG
    editor.reseal(
        keys.envelope_for(Tag(Kind.FILE if tag.kind is Kind.FILE else kind, tag.id), config, salt), salt
    )
    return _Staged(editor, editor.write_out(), Resealed(kind, has_changed=True))


def _save(staged: _Staged, *, check: bool) -> Resealed:
    editor, file, result = staged
    if file:
        if check and read_back(editor, file) != files.digest(editor, is_symlink=result.kind is Kind.SYMLINK):
            raise Damaged("not adopted, as its copy did not read back as it was written")
        status = editor.target.status()
        times = status.st_atime_ns, status.st_mtime_ns + LATER_NS
        editor.save(times=times) if editor.target.shared_journal() else editor.save_as(file, times)
    return result
