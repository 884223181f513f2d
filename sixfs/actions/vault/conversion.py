"""A rotation's work on the entries: listing what they hold, and converting them to the new key.

Each step leaves an entry whole: its content is replaced in one step, and its name in another. Until
then, the list is what makes each of the two count under the older key.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import unlocked_reader
from formats.storage.leftovers import sweep
from formats.storage.links import links_of
from sixfs.actions.vault.batches import (
    Bar,
    attempt,
    changing_folders,
    failure_in,
    failure_of,
    in_batches,
    sizes_of,
    sync_folders,
)
from sixfs.actions.vault.resealing import Resealed, reseal
from sixfs.errors import FAILED, NO_KEY, Failure
from sixfs.keys.vault import files, xattrs
from sixfs.keys.vault.finding import PLACEHOLDER, is_reserved
from sixfs.keys.vault.folders import hold_place
from sixfs.keys.vault.naming import made_up_name
from sixfs.keys.vault.tokens import Kind, Tag
from sixfs.keys.vault.tree import Node, Tree


@dataclass
class Outcome:
    """The failures are by path, as messages give it."""

    converted: int = 0
    foreign: dict[str, Failure] = field(default_factory=dict)
    failed: dict[str, Failure] = field(default_factory=dict)

    @property
    def unread(self) -> list[str]:
        """What failed for a cause other than damage, which another try may get past."""
        return [str(one) for one in self.failed.values() if one.code == FAILED]


class Conversion:
    def __init__(self, tree: Tree, bar: Bar, outcome: Outcome) -> None:
        self._tree, self._bar, self._outcome = tree, bar, outcome
        self._nodes = []
        for node in tree.below(tree.top, self._unread):
            if node.why_foreign:
                self._note(node, Failure(f"{self._tree.label(node)}: {node.why_foreign}", NO_KEY))
            elif not (outcome.foreign and self._tree.label(node) in outcome.foreign):
                self._nodes.append(node)
        self._files = [node for node in self._nodes if node.meaning.is_safe]

    def contents(self, *, hides_names: bool) -> bytes:
        """The list for the next key file."""
        tree, listed, foreign = self._tree, set(), set()
        for node, found in in_batches(
            self._digests, self._files, sizes_of(tree, self._files), self._bar, "reading"
        ):
            if isinstance(found, bytes):
                listed.add(files.listed_as(b"c", node.meaning.tag.id, found) if hides_names else found)
            elif self._note(node, found):
                foreign.add(node)
        for node in (one for one in (tree.top, *self._nodes) if one not in foreign):
            if hides_names and node.parent:
                listed.add(tree.naming.listed_name(node.parent.meaning, node.stored, node.meaning))
            if tree.capabilities.has_true_inodes:
                with suppress(OSError):
                    listed.update(xattrs.digests(tree.handle(node), tree.keys))
        return b"".join(sorted(listed))

    def convert(self) -> None:
        tree, folders = self._tree, [self._tree.top, *(node for node in self._nodes if node.is_folder)]
        with changing_folders(tree, folders):
            others = self._other_names()
            if not tree.capabilities.is_local:  # rclone loses track of what is renamed before its upload
                for node in (one for one in self._nodes if not one.meaning.is_current):
                    self._attempt(node, self._rename)
            for node in (tree.top, *self._nodes) if tree.capabilities.has_true_inodes else ():
                self._attempt(node, lambda node: xattrs.renew(tree.handle(node), tree.keys))
            kinds, first_names = {}, [node for node in self._files if node not in others]
            work = partial(reseal, tree, label=self._tree.label)
            for node, result in in_batches(
                work, first_names, sizes_of(tree, first_names), self._bar, "encrypting anew"
            ):
                if isinstance(result, Resealed):
                    kinds[node] = result.kind
                    self._outcome.converted += result.has_changed
                elif self._note(node, result):
                    others[node] = None
            sync_folders(tree, folders)
            for node in reversed(self._nodes):
                if not node.meaning.is_current and others.get(node, node):
                    self._attempt(node, partial(self._rename, kind=kinds.get(others.get(node) or node)))
            for folder in folders:
                self._attempt(folder, self._tidy)
            sync_folders(tree, folders)

    def _digests(self, nodes: Sequence[Node]) -> list[bytes | Failure | None]:
        def digest(node: Node) -> bytes:
            with self._tree.file(node) as file:
                return files.stored_digest(
                    unlocked_reader(read_layout(file.content), self._tree.keyring(node))
                )

        return [attempt(partial(self._tree.label, node), partial(digest, node)) for node in nodes]

    def _other_names(self) -> dict[Node, Node | None]:
        """For each further name of a linked file, its first. They all get one id, before the content does."""
        tree, groups = self._tree, defaultdict(list)
        for node in self._files if tree.capabilities.has_true_inodes else ():
            with suppress(OSError):
                if links_of(status := tree.status(node), tree.fd(node.parent), node.stored) > 1:
                    groups[status.st_dev, status.st_ino].append(node)
        others: dict[Node, Node | None] = {}
        for group in groups.values():
            first, *rest = sorted(
                group, key=lambda node: not (node.meaning.token and node.meaning.is_current)
            )
            others |= dict.fromkeys(rest, first)
            if tree.keys.hides_names and len({node.meaning.tag for node in group}) > 1:
                for node in (first, *rest):
                    self._attempt(node, partial(self._rename, tag=first.meaning.tag))
        return others

    def _rename(self, node: Node, kind: Kind | None = None, tag: Tag | None = None) -> None:
        """Even where names are plain, one that is taken or looks like a tool's stays hidden."""
        tree, own = self._tree, node.meaning.tag
        if node.meaning.name == made_up_name(own):
            return
        tag = tag or Tag(kind or own.kind, own.id)
        try:
            hidden = not node.meaning.is_safe and is_reserved(node.name)
            tree.rename(node, tree.new_name(node.parent, node.name, tag, hidden=hidden))
        except OSError:
            if tree.keys.hides_names:
                raise
            tree.rename(node, tree.new_name(node.parent, node.name, tag, hidden=True))

    def _tidy(self, folder: Node) -> None:
        """Clear away what a stopped run was writing, and long names that nothing has any more."""
        tree, fd, listing = self._tree, self._tree.fd(folder), self._tree.listing(folder)
        outdated = set(filter(tree.naming.is_outdated_name_file, listing.own))
        for name in outdated and outdated - {tree.naming.name_file(node.stored) for node in listing.values()}:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=fd)
        for name in listing.own:
            sweep(fd, name, tree.capabilities)
        if tree.keys.hides_names and folder.parent and PLACEHOLDER not in listing.own:
            hold_place(tree.handle(folder))

    def _attempt(self, node: Node, work: Callable[[Node], None]) -> None:
        self._note(node, failure_in(partial(self._tree.label, node), partial(work, node)))

    def _unread(self, folder: Node, error: OSError) -> None:
        self._note(folder, failure_of(self._tree.label(folder), error))

    def _note(self, node: Node, failure: Failure | None) -> bool:
        """Return whether the entry is foreign."""
        if failure:
            (self._outcome.foreign if failure.code == NO_KEY else self._outcome.failed)[
                self._tree.label(node)
            ] = failure
        return bool(failure and failure.code == NO_KEY)
