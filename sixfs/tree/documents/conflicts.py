"""Keeps unsaved edits when another program has changed the file underneath."""

import itertools
import os
import stat
import time
from contextlib import ExitStack

from formats import Damaged
from formats.safe.editing.editor import Editor, Times
from sixfs.tree.names import NAME_MAX, fitted
from sixfs.tree.views.kinds import SAFE


def save_copy(ours: Editor, dir_fd: int, shown: str, times: Times | None) -> tuple[Editor, int]:
    """Save our version as a conflict copy with the same LOCKs. Return it, and how many blocks it lacks.

    An unchanged block is lost only if a large file that no lease protected was overwritten in place. It
    becomes zeros, never a block of the other version, and the copy's name says so.
    """
    block_size, lost = ours.keys.config.block_size, 0
    mode = stat.S_IMODE(os.fstat(ours.fd).st_mode)
    with ExitStack() as stack:
        copy = stack.enter_context(Editor.new(dir_fd, "", lambda: ours.keys.envelope, mode=mode))
        for offset in range(0, ours.size, block_size):
            try:
                copy.write_at(offset, ours.read_at(offset, block_size))
            except Damaged:
                lost += 1
        copy.truncate(ours.size)
        copy.moved(dir_fd, _free_name(dir_fd, shown, "incomplete conflict" if lost else "conflict"))
        copy.save(times=times)
        stack.pop_all()
    return copy, lost


def explanation(stored: str, lost: int) -> str:
    text = f"conflict: another program changed the file; your edits are in {SAFE.shown_name(stored)}"
    return text + (f", where {lost} blocks that were overwritten are zeros" if lost else "")


def _free_name(dir_fd: int, shown: str, label: str) -> str:
    date = time.strftime("%Y-%m-%d %H%M%S")
    marks = (f" ({label} {date}{f' {number}' * (number > 1)})" for number in itertools.count(1))
    names = (fitted(shown, mark, NAME_MAX - len(SAFE.suffix)) + SAFE.suffix for mark in marks)
    return next(name for name in names if not os.access(name, os.F_OK, dir_fd=dir_fd, follow_symlinks=False))
