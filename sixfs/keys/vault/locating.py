"""Finds what a path in a vault stands for, and chooses the keyring for a file that a command reads."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

from formats import FileSource, FormatError
from formats.errors import failure
from formats.paths import READABLE, Descriptor, reachable
from formats.safe import Keyring
from formats.safe.locks.header import Header, read_header
from sixfs.errors import NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault import keyfile
from sixfs.keys.vault.access import read_vault
from sixfs.keys.vault.files import VaultKeyring, is_under, only, vault_key_id
from sixfs.keys.vault.finding import KEY_FOLDER, has_key_folder, vault_of
from sixfs.keys.vault.heads import Vault
from sixfs.keys.vault.passphrases import MemberKeyring
from sixfs.keys.vault.pins import Pins
from sixfs.keys.vault.tree import Node, Tree
from sixfs.paths import is_within, upwards


class Located(NamedTuple):
    vault: Vault
    tree: Tree
    node: Node
    top: str
    """The vault's folder, as the user has spelled it."""

    def label(self, node: Node) -> str:
        """What a message calls an entry."""
        return os.path.join(self.top, node.plain_path) if node.parent else self.top or "."


def words_of(root: str, path: str) -> tuple[str, list[str]]:
    """Split a path into the vault's folder and the names below it. No symlink in the vault is followed."""
    absolute = os.path.abspath(path)
    top = next((one for one in reversed(list(upwards(absolute))) if os.path.realpath(one) == root), None)
    below = os.path.relpath(absolute, top) if top else os.path.relpath(os.path.realpath(path), root)
    words, typed = [] if below == "." else below.split("/"), os.path.normpath(path)
    is_spelled = top and words and f"/{typed}".endswith(f"/{below}")
    return (typed[: -len(below)] if is_spelled else typed if not words else root), words


def find(tree: Tree, words: list[str]) -> Node:
    node = tree.top
    for count, word in enumerate(words, 1):
        if not node.is_folder:
            raise failure(errno.ENOTDIR)
        if (found := child(tree, node, word, is_last=count == len(words))) is None:
            raise failure(errno.ENOENT)
        node = found
    return node


def child(tree: Tree, folder: Node, word: str, *, is_last: bool = True) -> Node | None:
    """The entry that a word stands for: its shown name, with or without `.safe`, or else its stored one."""
    listing = tree.listing(folder)
    bare = listing.get(word[: -len(SUFFIX)]) if is_last and word.lower().endswith(SUFFIX) else None
    shown = [one for one in (bare if bare and bare.meaning.is_safe else None, listing.get(word)) if one]
    stored = listing.by_stored_name().get(word)
    if stored and not stored.meaning.foreign:
        return stored
    return next((one for one in shown if not one.meaning.foreign), stored or next(iter(shown), None))


def counterpart(tree: Tree, path: str) -> str:
    """Return the stored path of a shown one, or the shown path of a stored one, which may be gone."""
    absolute = os.path.abspath(path)
    is_inside = is_within(os.path.realpath(absolute), tree.root)
    spellings = [
        *[words_of(tree.root, absolute)[1]] * is_inside,
        *[os.path.normpath(path).split("/")] * (not os.path.isabs(path)),
    ]
    for words in spellings:
        with suppress(FileNotFoundError, NotADirectoryError):
            node = find(tree, words)
            return (node.path if node.stored_path == "/".join(words) else node.stored_path) or "."
    for words in spellings:
        node, names = tree.top, list[str]()
        for word in words:
            kind = stat.S_IFREG if len(names) == len(words) - 1 else stat.S_IFDIR
            node = tree.node(node, word, kind) or Node(node, word, node.meaning._replace(name=word), kind)
            names.append(node.name)
        if any(one.meaning.token for one in node.chain()) or (
            not tree.keys.hides_names and node.meaning.is_safe
        ):
            return "/".join(names)
    raise failure(errno.ENOENT)


class Keyrings:
    """Gives the stored path and the keyring for each of many files. It opens each vault once."""

    def __init__(self, credentials: Credentials, subject: str, *, may_write: bool = True) -> None:
        """With `may_write`, a vault's key folder gets its upkeep."""
        self._credentials, self._may_write = credentials, may_write
        self._subject = subject
        self._vault_of = cache(vault_of)
        self._opened: dict[str, tuple[Vault, Tree] | Failure] = {}

    @cached_property
    def own(self) -> Keyring:
        return self._credentials.keyring(self._subject)

    def root_of(self, path: str) -> str | None:
        """The vault that a path is in. The key files themselves are ordinary SAFE files."""
        folder = path if os.path.isdir(reachable(path)) else os.path.dirname(path) or "."
        root = vault_of(path) if os.path.islink(reachable(path)) else self._vault_of(folder)
        return None if root and is_within(os.path.realpath(folder), os.path.join(root, KEY_FOLDER)) else root

    def locate(self, path: str) -> Located | None:
        """The result is None outside a vault, and for what git or a sync tool keeps in one."""
        if not (root := self.root_of(path)) or self._has_vault_key_for(path):
            return None
        (vault, tree), (top, words) = self._open(root), words_of(root, path)
        with about(path):
            try:
                return Located(vault, tree, find(tree, words), top)
            except FileNotFoundError:
                os.lstat(reachable(path))
                return None

    def stored_path(self, path: str) -> str:
        """For a command that needs no key, unless it is given a name that only a key tells."""
        located = None if os.path.lexists(reachable(path)) else self.locate(path)
        return located.tree.on_disk(located.node) if located else path

    def resolve(self, path: str) -> tuple[str, Keyring | None]:
        """Return where a file lies. If it is in a vault, return the one keyring that may open it too."""
        if located := self.locate(path):
            if located.node.why_foreign and not located.node.meaning.is_safe:
                raise Failure(f"{path}: {located.node.why_foreign}", NO_KEY)
            return located.tree.on_disk(located.node), located.tree.keyring(located.node)
        if (root := self.root_of(path)) and not self._has_vault_key_for(path):
            keys = self._open(root)[0].keys
            return path, VaultKeyring(lambda: keys)
        return path, None

    def for_loose_file(self, path: str | None, header: Header) -> Keyring:
        """A copy outside its vault, such as git makes for a diff, opens under any of the vault's keys."""
        if path and os.path.basename(folder := os.path.dirname(os.path.realpath(path))) == KEY_FOLDER:
            return MemberKeyring(self.own, Descriptor(os.open(folder, READABLE)))
        id = vault_key_id(header)
        for home in self._homes_of(id) if id and not self._is_own(header) else []:
            keys = self._open(home)[0].keys
            if key := next((key for key in keys.all if is_under(header, key)), None):
                return VaultKeyring(lambda: keys) if self.own.require_sender else only(key)  # noqa: B023
        return self.own

    def _is_own(self, header: Header) -> bool:
        return any(is_under(header, key) for key in self.own.identities)

    def _has_vault_key_for(self, path: str) -> bool:
        """With the vault's own key, a file opens as it would in any SAFE program."""
        if self._credentials.sender_files and os.path.isfile(reachable(path)):
            with suppress(OSError, FormatError), FileSource(path) as file:
                return self._is_own(read_header(file))
        return False

    def _homes_of(self, id: bytes) -> Iterator[str]:
        pinned, here = Pins.read().paths_of(id[: keyfile.ID_SIZE].hex()), self._vault_of(".")
        return filter(has_key_folder, sorted(pinned, key=lambda path: path != here) or filter(None, [here]))

    def _open(self, root: str) -> tuple[Vault, Tree]:
        if root not in self._opened:
            try:
                vault = read_vault(root, self._credentials, may_write=self._may_write)
                with about(root):
                    self._opened[root] = vault, Tree(root, vault.keys)
                if not vault.is_pinned:
                    self._credentials.warn(f"{root}: {vault.why_read_only}")
            except Failure as error:
                self._opened[root] = error
        if isinstance(found := self._opened[root], Failure):
            raise found.with_traceback(None)
        return found
