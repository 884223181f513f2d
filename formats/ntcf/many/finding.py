"""Finds the tables at a path or a URL, or below it."""

import errno
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

from formats.ntcf.many.members import Found
from formats.ntcf.store import Placed
from formats.parallel import in_threads
from formats.remote import requests
from formats.remote.protocol import Resource
from formats.remote.ranges import RemoteSource
from formats.remote.urls import is_url, shown
from formats.remote.walking import files_below, is_left_out
from formats.source import FileSource
from formats.storage.folders import entries_below

SUFFIX = ".ntcf"

_END_SIZE = 64

Wanted = Callable[[str], bool]
"""Whether a file of this name counts."""


def is_table(name: str) -> bool:
    return name.lower().endswith(SUFFIX)


def files_at(place: str, wanted: Wanted = is_table, *, short_names: bool = False) -> tuple[list[Found], bool]:
    """Return the file at `place`, or those below it but for symlinks, and whether it is a folder.

    With `short_names`, the files in a folder are named by their paths below it.
    """
    if is_url(place):
        top = shown(place)
        with Placed(file=top):
            resource = requests.stat(place)
        if not resource.is_folder:
            return [_on_server(top, top, resource)], False
        return list(
            files_on_server(resource, wanted, "" if short_names else os.path.join(top, ""), top)
        ), True
    if not os.path.isdir(place):
        return [Found(place, place, None, partial(ReopenedFile.at, place))], False
    paths = ((name, os.path.join(place, name)) for name in _names_on_disk(place, wanted))
    return [
        Found(name if short_names else path, path, None, partial(ReopenedFile.at, path))
        for name, path in paths
    ], True


def files_on_server(folder: Resource, wanted: Wanted, prefix: str = "", top: str = "") -> Iterator[Found]:
    """A file's name is `prefix` and its path below the folder. Messages call the folder `top`."""

    def found(pair: tuple[str, Resource]) -> Found:
        with Placed(file=(path := os.path.join(top, pair[0]))):
            return _on_server(prefix + pair[0], path, requests.detailed(pair[1]))

    with Placed(file=top):
        files = list(files_below(folder, wanted))
    needs_requests = any(not resource.is_detailed for _, resource in files)
    return in_threads(found, files) if needs_requests else map(found, files)


def _on_server(name: str, path: str, resource: Resource) -> Found:
    return Found(name, path, resource, partial(RemoteSource, resource), resource.mtime_ns, is_remote=True)


def _names_on_disk(top: str, wanted: Wanted) -> list[str]:
    def fail(error: OSError) -> None:
        with Placed(file=error.filename):
            raise error

    found = entries_below(top, on_error=fail, wants=lambda below, name: not is_left_out(name))
    return [entry.below for entry in found if entry.is_file and wanted(entry.name)]


@dataclass(frozen=True, slots=True)
class ReopenedFile:
    """A file at the size that it first had. It is opened for each read, so any number can be in use.

    If its ends are known, the file may grow meanwhile, and a worker may see it on a mount of its own. Any
    other change is an error.
    """

    path: str
    size: int
    mtime_ns: int
    inode_and_ctime: tuple[int, int]
    ends: bytes | None = None

    is_on_disk: ClassVar = True

    @classmethod
    def at(cls, path: str) -> Self:
        with FileSource(path) as file:
            absolute = path if os.path.isabs(path) else os.path.join(os.getcwd(), path)
            return replace(cls.of(absolute, file.status), ends=_ends_of(file, file.size))

    @classmethod
    def of(cls, path: str, status: os.stat_result) -> Self:
        return cls(path, status.st_size, status.st_mtime_ns, (status.st_ino, status.st_ctime_ns))

    def read_at(self, offset: int, length: int) -> bytes:
        with FileSource(self.path) as file:
            status = file.status
            is_as_old = (status.st_size, status.st_mtime_ns) == (self.size, self.mtime_ns)
            if not (is_as_old and (status.st_ino, status.st_ctime_ns) == self.inode_and_ctime) and (
                not (is_as_old or file.size > self.size) or _ends_of(file, self.size) != self.ends
            ):
                raise OSError(errno.ESTALE, "the file was changed or replaced while it was being read")
            return file.read_at(offset, min(length, self.size - offset))


def _ends_of(file: FileSource, size: int) -> bytes:
    """In a table, these hold the time of its making and the checksum of its footer."""
    length = min(size, _END_SIZE)
    return file.read_at(0, length) + file.read_at(size - length, length)
