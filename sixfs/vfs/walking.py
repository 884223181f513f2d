"""Walks the folders of any store."""

import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress

from formats.walking import walk
from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.filesystem import Filesystem


def entries_below(
    fs: Filesystem,
    top: Entry,
    is_wanted: Callable[[str, int], bool] = lambda name, kind: True,
    listing: Callable[[Entry], AbstractContextManager[object]] = lambda folder: nullcontext(),
) -> Iterator[Entry]:
    """Yield a folder before its content. A file is not described, so a container is not entered.

    `is_wanted` is given a name and its kind. Each folder is read within its `listing`, which can deal with an
    error. What goes meanwhile is passed over, and so is a sixfs mount.
    """

    def children(folder: Entry) -> list[Entry]:
        found: list[Entry | None] = []
        if folder.dentries:
            with listing(folder), suppress(FileNotFoundError):
                for name, kind in folder.inside.scan(folder).items():
                    if is_wanted(name, kind):
                        with suppress(Refused):
                            lookup = fs.lookup if kind == stat.S_IFDIR else folder.inside.lookup
                            found.append(lookup(folder, name, True))
        return list(filter(None, found))

    return walk(children(top), children)
