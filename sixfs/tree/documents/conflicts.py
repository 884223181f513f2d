"""Keeps unsaved edits when another program has changed the file underneath, or has taken its folder."""

import errno
import itertools
import os
import time
from contextlib import ExitStack

from formats import Damaged
from formats.safe.editing.commits import GONE
from formats.safe.editing.editor import Editor
from formats.safe.editing.target import Times
from sixfs.tree.mirror.entries import StoredFolder
from sixfs.tree.names import fitted
from sixfs.tree.views.kinds import SAFE

NO_FOLDER = (*GONE, errno.ENOTDIR, errno.ELOOP)
"""The errors which say that a folder is not there any more."""


def save_copy(
    ours: Editor, home: StoredFolder, shown: str, mode: int, times: Times | None
) -> tuple[Editor, StoredFolder, str]:
    """Save our version as a conflict copy with the same LOCKs, in `home` or the nearest folder above it.

    Return the copy, its folder, and a line for the status.
    """
    folder = home
    while True:
        try:
            copy, lost = _save_in(folder, ours, shown, mode, times)
            break
        except OSError as error:
            if error.errno not in NO_FOLDER or folder.home is None:
                raise
            folder = folder.home
    folder.translator.admit(copy.name)
    name = SAFE.shown_name(copy.name)
    what, where = ("changed the file", name) if folder is home else ("took its folder", folder.path_of(name))
    text = f"conflict: another program {what}; your edits are in {where}"
    return copy, folder, text + (f", where {lost} blocks that were overwritten are zeros" if lost else "")


def _save_in(
    folder: StoredFolder, ours: Editor, shown: str, mode: int, times: Times | None
) -> tuple[Editor, int]:
    """Return the copy, and how many blocks it lacks.

    An unchanged block is lost only if a large file that nothing protected was overwritten. It becomes zeros,
    never a block of the other version, and the copy's name says so.
    """
    block_size, lost, capabilities = ours.keys.config.block_size, 0, folder.capabilities
    with folder.opened() as fd, ExitStack() as stack:
        copy = Editor.new(fd, "", lambda: ours.keys.envelope, mode=mode, capabilities=capabilities)
        stack.enter_context(copy)
        for offset in range(0, ours.size, block_size):
            try:
                copy.write_at(offset, ours.read_at(offset, block_size))
            except Damaged:
                lost += 1
        copy.truncate(ours.size)
        label = "incomplete conflict" if lost else "conflict"
        copy.moved(fd, _free_name(fd, shown, label, capabilities.name_max))
        copy.save(times=times)
        stack.pop_all()
    return copy, lost


def _free_name(dir_fd: int, shown: str, label: str, limit: int) -> str:
    date = time.strftime("%Y-%m-%d %H%M%S")
    marks = (f" ({label} {date}{f' {number}' * (number > 1)})" for number in itertools.count(1))
    names = (fitted(shown, mark, limit - len(SAFE.suffix)) + SAFE.suffix for mark in marks)
    return next(name for name in names if not os.access(name, os.F_OK, dir_fd=dir_fd, follow_symlinks=False))
