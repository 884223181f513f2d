"""Walks a tree on disk, however deep it is."""

import os
import stat
from collections.abc import Callable, Iterator
from itertools import filterfalse
from typing import NamedTuple

from formats.paths import READABLE, Descriptor, reachable
from formats.walking import walk


class DiskEntry(NamedTuple):
    """Its paths may be too long for the kernel. `formats.paths.reachable` helps then."""

    path: str
    below: str
    """Its path from the top of the walk."""
    name: str
    status: os.stat_result

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.status.st_mode)


def _raise(error: OSError) -> None:
    raise error


def listing(
    path: str,
    below: str = "",
    on_error: Callable[[OSError], None] = _raise,
    wants: Callable[[str, str], bool] = lambda below, name: True,
) -> list[DiskEntry]:
    """Return a folder's entries in order of name. One whose name `wants` refuses is not touched at all.

    `below` is what their paths from the top start with. Only the top may be a symlink.
    """
    found, prefix = [], os.path.join(path, "")
    try:
        fd = Descriptor(os.open(reachable(path), READABLE | (os.O_NOFOLLOW if below else 0)))
        names = sorted(os.listdir(fd))
    except OSError as error:
        on_error(OSError(error.errno, error.strerror, path))
        return []
    for name in names:
        if wants(below, name):
            try:
                found.append(DiskEntry(prefix + name, below + name, name, os.lstat(name, dir_fd=fd)))
            except FileNotFoundError:  # it has gone meanwhile
                pass
            except OSError as error:
                on_error(OSError(error.errno, error.strerror, prefix + name))
    return found


def entries_below(
    top: str,
    is_skipped: Callable[[DiskEntry], bool] = lambda entry: False,
    on_error: Callable[[OSError], None] = _raise,
    wants: Callable[[str, str], bool] = lambda below, name: True,
) -> Iterator[DiskEntry]:
    """Yield each folder before its content. What `is_skipped` is neither yielded nor entered."""

    def kept(path: str, below: str) -> list[DiskEntry]:
        return list(filterfalse(is_skipped, listing(path, below, on_error, wants)))

    return walk(kept(top, ""), lambda entry: kept(entry.path, f"{entry.below}/") if entry.is_folder else ())
