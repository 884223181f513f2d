"""Reads the headers of a source's SAFE files, to find out what they are locked to."""

import os
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from formats import FileSource, FormatError
from formats.safe.locks.header import Header, read_header
from sixfs.keys.readers import steps_of
from sixfs.keys.vault.finding import has_key_folder
from sixfs.tree.views.kinds import SAFE, kind_by_name

SURVEYED_ENTRIES = 20_000
SURVEYED_FILES = 200


def header_of(dir_fd: int, name: str) -> Header:
    with FileSource(name, dir_fd=dir_fd) as file:
        return read_header(file)


def headers_below(folder: str, mountpoints: Collection[str]) -> Iterator[Header]:
    """Yield the usable headers nearest the top of `folder`, entering no vault and none of `mountpoints`."""
    files = (
        path
        for path in islice(_files(folder, set(mountpoints)), SURVEYED_ENTRIES)
        if kind_by_name(os.path.basename(path)) is SAFE
    )
    for path in islice(files, SURVEYED_FILES):
        with suppress(OSError, FormatError), FileSource(path) as file:
            header = read_header(file)
            if any(steps_of(header)):
                yield header


def _files(top: str, skipped: Collection[str]) -> Iterator[str]:
    """Walk breadth first. Any entry but a file is an empty path, so that it counts against the limit too."""
    folders = deque([top])
    while folders:
        with suppress(OSError), os.scandir(folders.popleft()) as entries:
            for entry in entries:
                if (
                    entry.is_dir(follow_symlinks=False)
                    and entry.path not in skipped
                    and not has_key_folder(entry.path)
                ):
                    folders.append(entry.path)
                yield entry.path if entry.is_file(follow_symlinks=False) else ""
