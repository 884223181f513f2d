"""Keeps unsaved edits when another program has changed the file underneath, or has taken its folder."""

import errno
import os
from contextlib import ExitStack, suppress
from typing import NamedTuple

from formats import Damaged, FormatError
from formats.safe.editing.commits import GONE
from formats.safe.editing.editor import Editor
from formats.safe.editing.target import Times
from formats.safe.locks.header import Envelope
from sixfs.keys.policy import KEEP, Locks
from sixfs.keys.sealing import Sealer
from sixfs.tree.mirror.entries import StoredFolder
from sixfs.tree.mirror.survey import header_of
from sixfs.tree.saves.file import copy_names
from sixfs.tree.views.kinds import SAFE

NO_FOLDER = (*GONE, errno.ENOTDIR, errno.ELOOP)
"""The errors which say that a folder is not there any more."""


class Edits(NamedTuple):
    """Our version of a file, and what its copy is to have."""

    editor: Editor
    envelope: Envelope
    mode: int
    times: Times | None


def envelope_for(ours: Editor, sealer: Sealer) -> tuple[Envelope, str]:
    """Choose the LOCKs of a conflict copy. Return them, and what the status has to add about them."""
    envelope, theirs = ours.keys.envelope, None
    with suppress(OSError, FormatError):
        theirs = None if ours.is_new else header_of(ours.place.dir_fd, ours.name)
    if (choice := sealer.policy.conflict(envelope.header, theirs)) == KEEP:
        return envelope, ""
    chosen = sealer.seal(choice).envelope()
    is_own = choice.locks is not Locks.DEFAULT and chosen.header != theirs
    return chosen, ", locked to your own credentials alone" * is_own


def save_copy(
    edits: Edits, home: StoredFolder, shown: str, cause: str | None
) -> tuple[Editor, StoredFolder, str]:
    """Save our version as a conflict copy, in `home` or the nearest folder above it.

    Return the copy, its folder, and a line for the status.
    """
    folder = home
    while True:
        try:
            copy, lost = _save_in(folder, edits, shown)
            break
        except OSError as error:
            if error.errno not in NO_FOLDER or folder.home is None:
                raise
            folder = folder.home
    folder.translator.admit(copy.name)
    name = SAFE.shown_name(copy.name)
    what, where = ("changed the file", name) if folder is home else ("took its folder", folder.path_of(name))
    text = f"conflict: {cause or f'another program {what}'}; your edits are in {where}"
    return copy, folder, text + (f", where {lost} blocks that were overwritten are zeros" if lost else "")


def _save_in(folder: StoredFolder, edits: Edits, shown: str) -> tuple[Editor, int]:
    """Return the copy, and how many blocks it lacks.

    An unchanged block is lost only if a large file that nothing protected was overwritten. It becomes zeros,
    never a block of the other version, and the copy's name says so.
    """
    ours, envelope, mode, times = edits
    block_size, lost, capabilities = ours.keys.config.block_size, 0, folder.capabilities
    with folder.opened() as fd, ExitStack() as stack:
        copy = Editor.new(fd, "", lambda: envelope, mode=mode, capabilities=capabilities)
        stack.enter_context(copy)
        for offset in range(0, ours.size, block_size):
            try:
                copy.write_at(offset, ours.read_at(offset, block_size))
            except Damaged:
                lost += 1
        copy.truncate(ours.size)
        label = "incomplete conflict" if lost else "conflict"
        copy.moved(fd, free_name(fd, shown, label, capabilities.name_max))
        copy.save(times=times)
        stack.pop_all()
    return copy, lost


def free_name(dir_fd: int, shown: str, label: str, limit: int) -> str:
    """A name on disk for a copy of the document `shown`."""
    names = (name + SAFE.suffix for name in copy_names(shown, label, limit - len(SAFE.suffix)))
    return next(name for name in names if not os.access(name, os.F_OK, dir_fd=dir_fd, follow_symlinks=False))
