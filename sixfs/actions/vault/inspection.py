"""What is amiss in a vault: all of it for `verify`, and for `status` what can be found in a moment."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from formats import Damaged, FormatError, Locked
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import unlocked_reader
from sixfs.actions.vault.batches import Bar, attempt, failure_of, in_batches, sizes_of
from sixfs.errors import DAMAGED, NO_KEY, Failure
from sixfs.keys import salts
from sixfs.keys.vault import files, spares
from sixfs.keys.vault.finding import GIT_SKIPS, KEY_FOLDER
from sixfs.keys.vault.heads import Vault, key_folder
from sixfs.keys.vault.history import ROLLED_BACK
from sixfs.keys.vault.locating import Located
from sixfs.keys.vault.naming import made_up_name
from sixfs.keys.vault.tokens import Kind
from sixfs.keys.vault.tree import Node, Tree
from sixfs.views.kinds import SAFE, recognise

MOST_REMARKS = 200
SURVEY_TIME = 1.5

Finding = tuple[str, Failure | str]
"""A path, with a failure, a remark, or nothing for a file that is sound."""


def verify(place: Located, bar: Bar) -> Iterator[Finding]:
    vault, tree, top, _ = place
    if not top.parent:
        yield from _of_keys(place)
    unread: list[Finding] = []
    nodes = (
        [top]
        if not top.is_folder
        else list(
            tree.below(top, lambda node, error: unread.append(("", failure_of(place.label(node), error))))
        )
    )
    yield from unread
    for node in nodes:
        if node.why_foreign:
            yield place.label(node), Failure(f"{place.label(node)}: {node.why_foreign}", NO_KEY)
        yield from ((place.label(node), remark) for remark in _remarks(tree, node))
        for kept in node.children.of_tools if node.children is not None else ():
            yield place.label(kept), "it is git's or a sync tool's, and is not encrypted"

    def check_all(batch: Sequence[Node]) -> list[str | Failure | None]:
        return [attempt(partial(place.label, node), partial(check, vault, tree, node)) for node in batch]

    ours = [node for node in nodes if node.meaning.is_safe and not node.why_foreign]
    for node, result in in_batches(check_all, ours, sizes_of(tree, ours), bar, "verifying"):
        if result:
            yield place.label(node), result
        if isinstance(result, str):
            yield place.label(node), ""


def check(vault: Vault, tree: Tree, node: Node) -> str:
    """Raise unless every byte of a file is as it should be. Return a remark, if there is one."""
    with tree.file(node) as file:
        if recognise(file, node.meaning.name + SAFE.suffix) is not SAFE:
            raise Locked(f"foreign: a plain file; {files.ADOPT_PLAIN}")
        keyring, layout, kind = tree.keyring(node), read_layout(file.content), node.meaning.tag.kind
        (reader := unlocked_reader(layout, keyring)).verify()
        if salts.is_symlink(layout.salt):
            files.link_target(reader)
        if kind is Kind.FILE and files.size_from_stored(file.content.size) not in (None, layout.size):
            raise Damaged(files.WRONG_SIZE)
    if tree.keys.key_of(layout.header) in tree.keys.hiding:
        is_opened = False
        with suppress(Locked):
            is_opened = keyring.unlock(layout.header).cek == reader.keys.envelope.cek
        if not is_opened:
            raise Damaged("its LOCK is damaged, so only sixfs opens it; name it to 'sixfs vault adopt'")
    if (remark := vault.judge(node.stored_path, layout)) == ROLLED_BACK:
        raise Damaged(remark)
    return remark


def survey(vault: Vault, tree: Tree, top: Node) -> Iterator[tuple[str, str]]:
    """Yield paths below `top`, with remarks. It reads names, and only the files that may have gone back."""
    deadline, start, count = time.monotonic() + SURVEY_TIME, len(top.path) + bool(top.parent), 0
    yield from ((".", note) for note in vault.notes)
    for node in tree.below(top, lambda node, error: None):
        if time.monotonic() > deadline or count >= MOST_REMARKS:
            yield ".", "there was no time to look at every entry; 'sixfs verify' does"
            return
        remarks = list(_remarks(tree, node))
        if node.meaning.is_safe and (vault.history.has_path(node.stored_path) or not node.meaning.is_current):
            with suppress(OSError, FormatError), tree.file(node) as file:
                remarks += [ROLLED_BACK] * (
                    not node.why_foreign
                    and vault.judge(node.stored_path, read_layout(file.content)) == ROLLED_BACK
                )
        count += len(remarks)
        yield from ((node.path[start:], remark) for remark in remarks)


def _remarks(tree: Tree, node: Node) -> Iterator[str]:
    meaning = node.meaning
    if meaning.is_copy:
        yield "a sync tool's conflict copy"
    if node.name != meaning.name and not node.why_foreign:
        yield f"another entry has the name {meaning.name} too, as after two machines made it at once"
    if meaning.name == made_up_name(meaning.tag):
        yield "the file that holds its long name is missing; wait for the sync, or rename it"
    if node.is_folder and node.stored.lower() == ".git":
        yield GIT_SKIPS


def _of_keys(place: Located) -> Iterator[Finding]:
    vault, tree, top, _ = place
    yield from ((place.label(top), note) for note in vault.notes if vault.is_pinned)
    for name in spares.damaged(key_folder(tree.fd(top)), vault.head, vault.folder.keyring.opened):
        path = os.path.join(place.label(top), KEY_FOLDER, name)
        yield (
            path,
            Failure(f"{path}: damaged or missing; 'sixfs vault trust' writes it again from a copy", DAMAGED),
        )
