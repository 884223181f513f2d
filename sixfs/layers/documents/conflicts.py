"""Keeps unsaved edits when another program has changed the file underneath, or has taken its folder."""

import errno
from contextlib import suppress
from typing import NamedTuple

from formats import Damaged, FileSource, FormatError
from formats.safe import Conflict
from formats.safe.editing.commits import GONE
from formats.safe.editing.editor import Editor
from formats.safe.editing.target import Times
from formats.safe.locks.header import read_header
from sixfs.keys.policy import KEEP, Locks, Origin
from sixfs.keys.sealing import Seal
from sixfs.layers.documents.shared import Shared
from sixfs.vfs.entries import Entry

NO_FOLDER = (*GONE, errno.ENOTDIR, errno.ELOOP)
"""The errors which say that a folder is not there any more."""


class Edits(NamedTuple):
    """Our version of a file, and what its copy is to have."""

    editor: Editor
    seal: Seal
    mode: int
    times: Times | None


def seal_for(shared: Shared, ours: Editor) -> tuple[Seal, str]:
    """Choose the LOCKs of a conflict copy. Return them, and what the status has to add about them."""
    envelope, theirs, sealer = ours.keys.envelope, None, shared.sealer
    assert sealer
    if not ours.is_new:
        with suppress(OSError, FormatError), FileSource(ours.name, dir_fd=ours.place.dir_fd) as file:
            theirs = read_header(file)
    if (choice := sealer.policy.conflict(envelope.header, theirs)) == KEEP:
        return Seal(lambda: envelope, sealer.new_salt(Origin.OLDER)), ""
    chosen = sealer.seal(choice._replace(is_older=True))
    is_own = choice.locks is not Locks.DEFAULT and chosen.envelope().header != theirs
    return chosen, ", locked to your own credentials alone" * is_own


def save_copy(
    shared: Shared, edits: Edits, home: Entry, name: str, cause: str | None
) -> tuple[Editor, Entry, str]:
    """Save our version as a conflict copy, in `home` or the nearest folder above it.

    Return the copy, its folder, and a line for the status.
    """
    folder = home
    while True:
        try:
            copy, shown, lost = _save_in(shared, folder, edits, name)
            break
        except OSError as error:
            if error.errno not in NO_FOLDER or folder.folder is None:
                raise
            folder = folder.folder
    what = "changed the file" if folder is home else "took its folder"
    where = shown if folder is home else folder.path_of(shown)
    text = f"conflict: {cause or f'another program {what}'}; your edits are in {where}"
    return copy, folder, text + (f", where {lost} blocks that were overwritten are zeros" if lost else "")


def _save_in(shared: Shared, folder: Entry, edits: Edits, name: str) -> tuple[Editor, str, int]:
    """Return the copy, its name, and how many blocks it lacks.

    An unchanged block is lost only if a large file that nothing protected was overwritten. It becomes zeros,
    never a block of the other version, and the copy's name says so.
    """
    ours, seal, mode, times = edits
    block_size, lost, fd = ours.keys.config.block_size, 0, shared.disk.opened(folder)
    copy = Editor.new(
        fd, "", seal.envelope, salt=seal.salt, mode=mode, capabilities=shared.disk.capabilities(folder)
    )
    with copy.closed_on_error():
        for offset in range(0, ours.size, block_size):
            try:
                copy.write_at(offset, ours.read_at(offset, block_size))
            except Damaged:
                lost += 1
        copy.truncate(ours.size)
        while copy.is_new:
            shown, stored = shared.claim_copy(
                folder, name, "incomplete conflict" if lost else "conflict", seal.tag
            )
            copy.moved(fd, stored)
            with suppress(Conflict):  # another mount has just made a copy of that name
                copy.save(times=times)
    shared.names.touch(folder, copy.name)
    return copy, shown, lost
