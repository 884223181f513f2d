"""A new file that a command writes into a vault, under the name that a mount would give it."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats import FormatError, Locked
from formats.errors import failure
from formats.names import NAME_MAX
from formats.safe import Config
from formats.safe.files import Writer, sealed
from formats.safe.payload.layout import read_layout
from formats.storage import links
from formats.storage.modes import as_open_as_replaced
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault import files
from sixfs.keys.vault.folders import hold_place
from sixfs.keys.vault.heads import Vault
from sixfs.keys.vault.locating import child
from sixfs.keys.vault.tokens import Tag
from sixfs.keys.vault.tree import Node, Tree


@contextmanager
def new_file(
    vault: Vault, words: list[str], config: Config, *, overwrite: bool, mode: int
) -> Iterator[Writer]:
    """It takes the id of a file that it replaces, and so keeps that file's stored name."""
    tree, salt = Tree(vault.root, vault.keys), files.new_salt()
    folder, name = make_way(tree, words[:-1]), words[-1]
    name = name[: -len(SUFFIX)] if name.lower().endswith(SUFFIX) and len(name) > len(SUFFIX) else name
    old = child(tree, folder, name + SUFFIX) or child(tree, folder, name)
    old = None if old and (old.why_foreign or not (old.meaning.is_safe or vault.keys.hides_names)) else old
    if old and not (old.meaning.is_safe and overwrite):
        raise failure(errno.EEXIST if old.meaning.is_safe else errno.EISDIR)
    tag = Tag.new(vault.keys.kind_for(config))
    if old:
        name, tag, version = old.name, Tag(tag.kind, old.meaning.tag.id), _version_of(tree, old)
    is_kept = old and not (old.meaning.token or vault.keys.hides_names)
    stored = old.stored if old and is_kept else tree.new_name(folder, _checked(name), tag)
    envelope, fd = vault.keys.envelope_for(tag, config, salt), tree.fd(folder)
    if old:
        mode &= as_open_as_replaced(fd, old.stored)
    replaced = tree.handle(old) if old and tree.capabilities.has_true_inodes else None
    with sealed(f"/proc/self/fd/{fd}/{stored}", envelope, salt, overwrite=overwrite, mode=mode) as writer:
        yield writer
    if old:
        vault.history.replaced(old.stored_path, version)
        if old.stored != stored:
            os.unlink(old.stored, dir_fd=fd)
            tree.naming.release(fd, old.stored)
    if replaced:
        links.unmark_if_alone(replaced)


def make_way(tree: Tree, words: list[str]) -> Node:
    """Return the folder at this path, which is made if need be.

    A script's `mkdir -p` in the vault makes plain folders. While they hold no file, they give way.
    """
    folder = tree.top
    for word in words:
        found = child(tree, folder, word, is_last=False)
        plain = tree.listing(folder).by_stored_name().get(word)
        if plain and plain.meaning.foreign and not plain.meaning.token and _is_hollow(tree, plain):
            if found is plain:
                tree.rename(plain, tree.new_name(folder, word, plain.meaning.tag))
                hold_place(tree.handle(plain))
            else:
                for node in reversed([plain, *tree.below(plain, _raise)]):
                    os.rmdir(node.stored, dir_fd=tree.fd(node.parent))
        if found and found.why_foreign:
            raise Locked(f"{word}: {found.why_foreign}")
        if found and not found.is_folder:
            raise failure(errno.ENOTDIR)
        folder = found or tree.make_folder(folder, _checked(word))
    return folder


def _is_hollow(tree: Tree, top: Node) -> bool:
    nodes = (top, *tree.below(top, _raise))
    return all(
        node.is_folder and not (tree.listing(node).own or tree.listing(node).of_tools) for node in nodes
    )


def _raise(node: Node, error: OSError) -> None:
    raise error


def _checked(name: str) -> str:
    if len(os.fsencode(name)) > NAME_MAX:
        raise failure(errno.ENAMETOOLONG)
    return name


def _version_of(tree: Tree, node: Node) -> bytes:
    with suppress(OSError, FormatError), tree.file(node) as file:
        return read_layout(file.content).accumulator
    return b""
