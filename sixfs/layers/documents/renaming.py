"""Renaming and deleting among documents, in such a way that a save keeps a file's recipients."""

import errno
import os
from contextlib import ExitStack, suppress
from typing import NamedTuple, cast

from formats import FormatError
from formats.blocking import may_block
from formats.errors import failure
from formats.safe.editing.editor import Editor
from formats.source import chunks
from formats.storage.syscalls import RENAME_EXCHANGE
from sixfs.keys.policy import KEEP, Choice, File, Locks, Name
from sixfs.layers.documents.document import Document, linear_seal
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.summary import Summary
from sixfs.stores.disk.store import GONE
from sixfs.vfs.entries import Entry, read_only
from sixfs.vfs.files import file_of
from sixfs.vfs.states import Event, State
from sixfs.views.kinds import SAFE


class _Move(NamedTuple):
    """An entry on its way to another name, as the recipient policy sees it."""

    entry: Entry
    file: File | None
    old: Name
    new: Name


def is_read_only(entry: Entry) -> bool:
    """Whether it is stored as a file, and not as a SAFE file alone. It can still be moved or deleted."""
    return entry.layers != (SAFE,) and entry.is_stored_as_file


def remove(shared: Shared, entry: Entry) -> None:
    file = shared.identify(entry)
    name = file and shared.named(entry.folder, entry.name)
    shared.names.remove(entry)
    if file and name and shared.sealer:
        shared.sealer.policy.left(name, file, None)


def rename(shared: Shared, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
    may_block()
    if target is entry:
        shared.names.rename(entry, folder, name, target, flags)
        _follow(entry)
        return
    if target and (is_read_only(target) or (flags == RENAME_EXCHANGE and is_read_only(entry))):
        raise read_only()
    sealer, replaced = shared.writable(), shared.identify(target) if target else None
    old, new = shared.named(entry.folder, entry.name), shared.named(folder, name)
    moves, is_exchange = [move := _Move(entry, shared.identify(entry), old, new)], flags == RENAME_EXCHANGE
    if is_exchange and not all(one.ref.capabilities.has_true_inodes for one in (entry.folder, folder)):
        raise failure(errno.EINVAL)  # before the two have taken each other's LOCKs
    if replaced and not is_exchange:
        sealer.open_model(replaced.header)  # what cannot be opened cannot be replaced
        sealer.policy.seen(move.new, replaced)
    choice = KEEP if entry.stat.links > 1 else _choice(shared, move, replaced)
    is_copy = choice.locks is Locks.NEXT_VERSION
    if is_copy and choice.tag:
        _save_under_id(shared, entry, folder, name, choice)
    elif not (target and is_copy and not is_exchange and _save_as_next_version(shared, entry, target)):
        choice = KEEP if is_copy and shared.vault else choice
        if choice != KEEP and not target:
            shared.names.claim_like(entry, folder, name)  # or a refused name would still change its LOCKs
        if target and is_exchange:
            moves.append(back := _Move(target, replaced, move.new, move.old))
            # If both were created in this mount, only the first is taken for the editor's copy.
            _store(
                shared,
                target,
                KEEP if is_copy or shared.vault else _choice(shared, back, move.file),
                sync=True,
            )
        _store(shared, entry, choice, sync=is_exchange or bool(target and _is_document(target)))
        shared.names.rename(entry, folder, name, target, flags)
        for one in moves:
            _follow(one.entry)
    for one in moves:
        if one.file:
            sealer.policy.left(one.old, one.file, one.new)
            with suppress(OSError):
                if renamed := shared.identify(one.entry):
                    sealer.policy.seen(one.new, renamed, was=one.file)
    if (
        replaced
        and not is_exchange
        and replaced.version != (shared.stored_path(entry), getattr(entry.decoded, "accumulator", b""))
    ):
        sealer.replaced(replaced.version)


def _choice(shared: Shared, move: _Move, target: File | None) -> Choice:
    return shared.writable().policy.rename(move.old, move.new, move.file, target) if move.file else KEEP


def _store(shared: Shared, entry: Entry, choice: Choice, *, sync: bool) -> None:
    """Put a document on disk, with the LOCKs that were chosen for its new name."""
    if not _is_document(entry):
        return
    file = file_of(shared.fs, entry)
    if choice != KEEP:
        seal = shared.writable().seal(choice)
        with file.editing() as document:
            cast(Document, document).reseal(seal)
            file.edited(Event.WRITE)
            file.save(sync=True)
    elif entry.is_new or sync:
        file.save(sync=sync)
        if sync and not file.draft:
            shared.disk.sync_content(entry)


def _save_as_next_version(shared: Shared, entry: Entry, target: Entry) -> bool:
    """Save a file that was created in this mount as the next version of `target`, as for `sed -i`.

    Blocks that are the same in both keep their ciphertext. The result is False, and nothing has changed, if
    `target` has no version to build on.
    """
    if not _is_document(target) or (target.decoded.fingerprint or 0) == entry.decoded.fingerprint:
        return False  # the two may be one file, and the last step here would delete it
    try:
        editor = shared.editor_of(target)
    except (FileNotFoundError, PermissionError, FormatError):
        return False
    if target.stat.links > 1:
        editor.target.leaves_links = editor.modified = True
    _save_into(shared, entry, editor, target.folder, target)
    return True


def _save_under_id(shared: Shared, entry: Entry, folder: Entry, name: str, choice: Choice) -> None:
    """Save a file that was created in this mount under the id of the one that has just left its name."""
    seal = shared.writable().seal(choice._replace(is_older=True))
    stored, capabilities = (
        shared.names.claim(folder, name, (SAFE,), seal.tag),
        shared.disk.capabilities(folder),
    )
    editor = Editor.new(
        shared.disk.opened(folder),
        stored,
        seal.envelope,
        salt=seal.salt,
        mode=0o600,
        capabilities=capabilities,
    )
    _save_into(shared, entry, editor, folder, entry)
    shared.names.touch(folder, stored)


def _save_into(shared: Shared, entry: Entry, editor: Editor, folder: Entry, saved: Entry) -> None:
    """Copy the entry's content, and have it stand for the copy. A failure is reported as that of `saved`."""
    file = file_of(shared.fs, entry)
    with ExitStack() as until_adopted:
        until_adopted.enter_context(editor)
        if file.state is State.BROKEN:
            file.save()
        with file.editing() as draft:
            document = cast(Document, draft)
            own, times = document.editor, document.times
            with shared.fs.problems.saving(saved):
                editor.truncate(0)
                for chunk in chunks(own):
                    editor.write_at(editor.size, chunk)
                if seal := linear_seal(shared, editor, saved.meaning and saved.meaning.tag):
                    editor.reseal(seal.envelope(), seal.salt)
                editor.save(times=times)
            editor.target.take_attributes(own.target, keep_others=not shared.has_xattrs)
            editor.target.set_times(times)
            editor.target.leaves_links = False
            with file.saving():
                until_adopted.pop_all()
                own.close()
                try:
                    with suppress(*GONE):
                        shared.names.remove(entry)
                finally:
                    entry.folder, entry.stored, entry.decoded.accumulator = folder, editor.name, b""
                    shared.names.name(entry)
                    document.adopt(editor)
                document.moved()
                if file.users > 1:
                    document.keep_snapshot()
                document.saved(tell_policy=False)
    with suppress(OSError):  # as after any rename, even if no stored byte had to change
        os.utime(".", dir_fd=shared.disk.descriptor(entry.folder))


def _follow(entry: Entry) -> None:
    if _is_document(entry):
        entry.decoded.seen_at = -1
        if isinstance(draft := entry.file and entry.file.draft, Document):
            draft.moved()


def _is_document(entry: Entry) -> bool:
    return isinstance(entry.decoded, Summary)
