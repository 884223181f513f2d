"""The files below a folder on a server."""

import errno
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from formats.remote import requests
from formats.remote.protocol import Named, RemoteError, Resource

MAX_DEPTH = 32
"""A web server may follow symlinks that go round in a circle."""
LISTINGS_AT_ONCE = 8


def is_left_out(name: str) -> bool:
    """Deleted files lie in `.Trash`, old versions in `.stversions`, and half-copied ones under a dot too."""
    return name.startswith(".") or name == "lost+found"


def files_below(top: Resource, wanted: Callable[[str], bool]) -> Iterator[Named]:
    """Yield each file whose name is wanted, with its path below `top`."""
    folders = [("", top)]
    with ThreadPoolExecutor(LISTINGS_AT_ONCE, thread_name_prefix="listing") as pool:
        while folders:
            entries = [pair for some in pool.map(_listed, folders) for pair in some]
            folders = [(f"{path}/", resource) for path, resource in entries if resource.is_folder]
            yield from (one for one in entries if not one[1].is_folder and wanted(one[0].rpartition("/")[2]))


def _listed(folder: Named) -> list[Named]:
    path, resource = folder
    if path.count("/") > MAX_DEPTH:
        raise RemoteError(errno.ELOOP, f"{path}: the folders go deeper than the limit of {MAX_DEPTH}")
    try:
        entries = sorted(requests.listing(resource.url).items())
    except RemoteError as error:
        raise RemoteError(error.errno, f"{path}: {error.strerror}" if path else error.strerror) from None
    return [(path + name, resource) for name, resource in entries if not is_left_out(name)]
