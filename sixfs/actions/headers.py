"""Reads the headers of a source's SAFE files, to find out what they are locked to."""

import os
import stat
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from formats import FileSource, FormatError
from formats.safe.locks.header import Header, read_header
from sixfs.keys.readers import readers_of, steps_of
from sixfs.keys.side_names import owners_of
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.layers.codecs import Claim, Suffixes
from sixfs.vfs.entries import Dentries, Entry
from sixfs.views.kinds import SAFE, kind_by_name

MOST_ENTRIES = 20_000
"""No further folder is read once so many entries have been seen."""


def header_of(dir_fd: int, name: str) -> Header:
    with FileSource(name, dir_fd=dir_fd) as file:
        return read_header(file)


def headers_near(top: Entry, *, files: int, folders: int) -> Iterator[Header]:
    """Yield the usable headers of so many `files`, in so many `folders` nearest the top of a bare store."""
    store = top.inside
    for folder, name in islice(_safe_files(top, folders), files):
        with suppress(OSError, FormatError):
            if entry := store.lookup(folder, name):
                opened = store.open(entry, True)
                try:
                    header = read_header(opened.source)
                finally:
                    opened.close()
                if any(steps_of(header)):
                    yield header


def side_files(top: Entry, dir_fd: int, mounted: Claim) -> list[str]:
    """Find the swap, backup and conflict files that an earlier mount left, for editors to recover."""
    found, codec = [], Suffixes(1)
    with suppress(PermissionError):
        for stored in os.listdir(dir_fd):
            claim = codec.decode(top, stored, True)
            if claim and claim.layers == (SAFE,) and mounted.shown in owners_of(claim.shown):
                with suppress(OSError, FormatError):
                    if readers_of(header_of(dir_fd, stored)) == readers_of(header_of(dir_fd, mounted.stored)):
                        found.append(stored)
    return found


def _safe_files(top: Entry, folders: int) -> Iterator[tuple[Entry, str]]:
    """This goes breadth first, and enters no vault."""
    store, waiting, seen = top.inside, deque([(top, "")]), 0
    for _ in range(folders):
        with suppress(OSError, FormatError):
            above, name = waiting.popleft()
            if folder := store.lookup(above, name) if name else above:
                if name:
                    store.describe(folder)
                    folder.dentries = Dentries()
                seen += len(kinds := store.scan(folder))
                for name, kind in kinds.items() if folder is top or KEY_FOLDER not in kinds else ():
                    if kind == stat.S_IFDIR:
                        waiting.append((folder, name))
                    elif kind == stat.S_IFREG and kind_by_name(name) is SAFE:
                        yield folder, name
        if not waiting or seen > MOST_ENTRIES:
            return
