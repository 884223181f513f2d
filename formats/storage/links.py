"""Hard links that are one file to their user, and so must stay one through a save.

A backup tool makes links too, and expects a save to leave those alone. So a file that was linked on purpose
has a mark. The mark also leads from any of the file's names to its journal.
"""

import os
import re
import secrets
import stat
from contextlib import suppress

from formats.paths import READABLE, SEARCHABLE, Descriptor
from formats.storage.identity import read_note
from formats.storage.modes import made_writable

MARK = "user.sixfs.links"
_PLACE = re.compile(rb"([^/\0]+)/([0-9a-f]{16})")


def mark(fd: int | str, home: str) -> None:
    """The journal is to lie in the folder called `home`, which is found beside the file or above it."""
    with made_writable(fd):
        os.setxattr(fd, MARK, os.fsencode(f"{home}/{secrets.token_hex(8)}"))


def unmark(fd: int | str) -> None:
    with suppress(OSError), made_writable(fd):
        os.removexattr(fd, MARK)


def unmark_if_alone(fd: int | str) -> None:
    """Once it has only one name left, any further link is a backup tool's."""
    if os.stat(fd).st_nlink == 1:
        unmark(fd)


def links_of(status: os.stat_result, dir_fd: int | str, name: str = "") -> int:
    """Count the names that share every change. With no `name`, `dir_fd` is the file or its path."""
    if status.st_nlink < 2 or stat.S_ISDIR(status.st_mode):
        return 1
    return status.st_nlink if not stat.S_ISREG(status.st_mode) or read_note(dir_fd, name, MARK) else 1


def shared_place(fd: int, dir_fd: int) -> tuple[Descriptor, str] | None:
    """If the file is marked, return the folder of its journal, and the name that it goes by there."""
    if not (place := _PLACE.fullmatch(read_note(fd, "", MARK))):
        return None
    with suppress(OSError):
        folder = Descriptor(os.dup(dir_fd))
        while not os.access(place[1], os.F_OK, dir_fd=folder):
            below, folder = folder, Descriptor(os.open("..", SEARCHABLE, dir_fd=folder))
            if os.path.samestat(os.fstat(below), os.fstat(folder)):
                return None
        return Descriptor(os.open(place[1], READABLE | os.O_NOFOLLOW, dir_fd=folder)), place[2].decode()
    return None
