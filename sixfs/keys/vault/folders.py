"""Where names are hidden, each folder holds an empty file, since git and others drop an empty folder."""

import os
from collections.abc import Callable
from contextlib import suppress

from formats.storage.leftovers import is_private
from formats.storage.modes import made_writable
from sixfs.keys.vault.finding import PLACEHOLDER


def hold_place(folder: str) -> None:
    """The folder works without it."""
    with suppress(OSError), made_writable(folder):
        os.close(os.open(f"{folder}/{PLACEHOLDER}", os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644))


def clear_out(folder: str, is_own: Callable[[str], bool]) -> None:
    """If it holds only placeholders and long names, delete those. Journals and the like stay."""
    with suppress(OSError), made_writable(folder):
        if all(map(is_own, names := os.listdir(folder))):
            for name in (name for name in names if not is_private(name)):
                os.unlink(os.path.join(folder, name))
