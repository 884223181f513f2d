"""Finds what `adopt` can take into a vault, and says what it has to leave."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from formats import FileSource, FormatError, Locked
from formats.safe.locks.header import Header, read_header
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import unlocked_reader
from sixfs.actions.vault.inspection import check
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault import files, git, locating, members, pins, tokens
from sixfs.keys.vault.finding import KEY_FOLDER, is_transient
from sixfs.keys.vault.heads import Vault
from sixfs.keys.vault.naming import MAGIC
from sixfs.keys.vault.tree import Node, Tree
from sixfs.paths import is_within


class Sort(Enum):
    PLAIN = "a plain file"
    SYMLINK = "a plain symlink"
    NAME = "a name that is not the vault's"
    SAFE = "a foreign SAFE file"
    RETIRED = "saved under a retired key"
    MISPLACED = "the vault's, under a name that is not"
    DOUBTED = "rolled back, another name's, or with a damaged LOCK"


class Foreign(NamedTuple):
    node: Node
    sort: Sort
    status: os.stat_result


class Search:
    def __init__(self, vault: Vault, tree: Tree, credentials: Credentials) -> None:
        self._vault, self._tree, self._credentials = vault, tree, credentials
        own = [*credentials.identity_files, str(keyfiles.keys_folder()), str(pins.location().parent)]
        self._own = [path for path in map(os.path.realpath, own) if is_within(path, vault.root)]

    def find(self, named: Sequence[str]) -> list[Foreign]:
        """Return what is foreign at or below the paths, after the foreign folders above it."""
        found: dict[Node, Foreign] = {}
        for top in [self._located(text) for text in named] or [self._tree.top]:
            below = list(self._below(top)) if top.is_folder else []
            if not top.is_folder:
                with about(self._tree.label(top)):
                    below += filter(None, [self._sorted(top, is_named=True)])
            for node in top.chain() if below or top.why_foreign else ():
                if node.is_folder and node.why_foreign:
                    found[node] = Foreign(node, Sort.NAME, self._tree.status(node))
            found |= {one.node: one for one in below}
        return list(found.values())

    def _below(self, top: Node) -> Iterator[Foreign]:
        tree, unread = self._tree, lambda node, error: self._note(node, error.strerror)
        self._take_tools(top)
        waiting: list[Foreign] = []  # folders that may only lack their key, until a file shows otherwise
        for node in tree.below(top, unread):
            while waiting and node.parent is not waiting[-1].node:
                self._note(waiting.pop().node, f"not adopted, as it is {files.NOT_SYNCED}")
            try:
                if node.is_folder:
                    self._take_tools(node)
                one = self._sorted(node, is_named=False)
            except (OSError, FormatError) as error:
                self._note(node, getattr(error, "strerror", None) or str(error))
                continue
            if one and node.is_folder and (waiting or node.meaning.foreign == files.NOT_SYNCED):
                waiting.append(one)
            elif one:
                yield from (*waiting, one)
                waiting = []
        for one in waiting:
            self._note(one.node, f"not adopted, as it is {files.NOT_SYNCED}")

    def _take_tools(self, folder: Node) -> None:
        """Where names are hidden, a repository below the top is the vault's like anything else."""
        with suppress(OSError):
            listing = self._tree.listing(folder)
            for node in list(listing.of_tools):
                if is_transient(node.stored) or (not folder.parent and node.stored == git.NAME):
                    continue
                if folder.parent and self._tree.keys.hides_names:
                    listing.of_tools.remove(node)
                    listing[node.stored if node.stored not in listing else f"{node.stored}/"] = node
                elif node.stored == ".git":
                    self._note(
                        node, "it stays in the clear, for git, and so does every version in its history"
                    )
                else:
                    self._note(node, "it stays in the clear, for git or a sync tool, unless you name it")

    def _sorted(self, node: Node, *, is_named: bool) -> Foreign | None:
        status = self._tree.status(node)
        if node.kind == stat.S_IFREG:
            sort = self._sort_of_file(node, is_named=is_named)
        else:
            sort = Sort.SYMLINK if node.kind == stat.S_IFLNK else Sort.NAME if node.why_foreign else None
        if sort and self._is_needed_to_open(node, sort, status):
            self._note(node, "not adopted, as you need it to open the vault; move it out")
            return None
        return sort and Foreign(node, sort, status)

    def _sort_of_file(self, node: Node, *, is_named: bool) -> Sort | None:
        """The content decides, so that no file of the vault's is encrypted twice, whatever its name."""
        tree, meaning = self._tree, node.meaning
        header = self._header(node)
        if header is None or files.vault_key_id(header) is None:
            if not meaning.is_safe:
                return Sort.PLAIN
            if header is None and (meaning.token or tokens.looks_hidden(node.stored)):
                self._note(node, "not adopted, as it is damaged, or has not fully arrived")
                return None
            if is_named:
                return Sort.SAFE if header else Sort.PLAIN
            self._note(node, "it lacks the vault's LOCK, and is adopted only if you name it")
            return None
        try:
            is_retired = tree.keys.key_of(header) not in tree.keys.current
        except Locked:
            self._note(node, f"not adopted, as it is {files.NOT_SYNCED}")
            return None
        if node.why_foreign:
            return Sort.RETIRED if is_retired else Sort.MISPLACED
        try:
            if is_named:
                check(self._vault, tree, node)
            elif is_retired:
                with tree.file(node) as file:
                    unlocked_reader(read_layout(file.content), tree.keyring(node))
        except Locked:
            return Sort.RETIRED
        except FormatError:
            if is_named:
                return Sort.DOUBTED
            raise
        if is_named:
            self._note(node, "it is the vault's already")
        return None

    def _header(self, node: Node) -> Header | None:
        with FileSource(node.stored, dir_fd=self._tree.fd(node.parent)) as file:
            if MAGIC in file.read_at(0, 256):
                with suppress(FormatError):
                    return read_header(file)
        return None

    def _is_needed_to_open(self, node: Node, sort: Sort, status: os.stat_result) -> bool:
        """Whether it is among the user's keys and pins, or holds a member's key or a given passphrase."""
        if self._own:
            path = self._tree.on_disk(node)
            if any(is_within(path, one) or is_within(one, path) for one in self._own):
                return True
        if sort is not Sort.PLAIN or status.st_size > keyfiles.MAX_SIZE:
            return False
        with suppress(OSError, FormatError):
            content = keyfiles.read_key_file(handle := self._tree.handle(node))
            if b"PRIVATE KEY" in content or b"AGE-SECRET-KEY" in content:
                return members.holds_key_of(handle, self._vault.head.members)
            return bool(given := self._credentials.passphrases) and keyfiles.first_line(content) in given
        return False

    def _located(self, text: str) -> Node:
        """A path counts from here or from the vault's top, as it is on disk or as the mount shows it."""
        root, tree = self._vault.root, self._tree
        for path in (os.path.abspath(text), os.path.normpath(os.path.join(root, text))):
            if (
                not is_within(os.path.realpath(os.path.dirname(path)), root)
                and os.path.realpath(path) != root
            ):
                continue
            words = locating.words_of(root, path)[1]
            if words[:1] == [KEY_FOLDER]:
                raise Failure(f"{text}: a vault's key folder cannot be adopted", BAD_USAGE)
            with suppress(OSError):
                folder = locating.find(tree, words[:-1])
                listing = tree.listing(folder)
                stored = (
                    one for one in (*listing.values(), *listing.of_tools) if words and one.stored == words[-1]
                )
                return next(stored, None) or locating.find(tree, words)
        raise Failure(f"{text}: no such file in the vault; move it there first")

    def _note(self, node: Node, text: str | None) -> None:
        self._credentials.warn(f"{self._tree.label(node)}: {text}")
