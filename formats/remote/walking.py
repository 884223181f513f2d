"""The files below a folder on a server."""

import errno
from collections.abc import Callable, Iterator

from formats.parallel import in_threads
from formats.remote import requests
from formats.remote.protocol import Named, RemoteError, Resource
from formats.walking import walk_by_level

MAX_DEPTH = 32
"""A web server may follow symlinks that go round in a circle."""


def is_left_out(name: str) -> bool:
    """Deleted files lie in `.Trash`, old versions in `.stversions`, and half-copied ones under a dot too."""
    return name.startswith(".") or name == "lost+found"


def files_below(top: Resource, wanted: Callable[[str], bool]) -> Iterator[Named]:
    """Yield each file whose name is wanted, with its path below `top`."""

    def below(level: list[Named]) -> Iterator[list[Named]]:
        return in_threads(_listed, [(f"{path}/", one) for path, one in level if one.is_folder])

    found = walk_by_level(_listed(("", top)), below)
    return (one for one in found if not one[1].is_folder and wanted(one[0].rpartition("/")[2]))


def _listed(folder: Named) -> list[Named]:
    path, resource = folder
    if path.count("/") > MAX_DEPTH:
        raise RemoteError(errno.ELOOP, f"{path}: the folders go deeper than the limit of {MAX_DEPTH}")
    try:
        entries = sorted(requests.listing(resource.url).items())
    except RemoteError as error:
        raise RemoteError(error.errno, f"{path}: {error.strerror}" if path else error.strerror) from None
    return [(path + name, resource) for name, resource in entries if not is_left_out(name)]
