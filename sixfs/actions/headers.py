"""Reads the headers of a source's SAFE files, to find out what they are locked to."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, starmap

from formats import FileSource, FormatError
from formats.safe.locks.header import Header, read_header
from formats.walking import walk_by_level
from sixfs.keys.readers import readers_of, steps_of
from sixfs.keys.side_names import owners_of
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.layers.codecs import Claim, NameCodec
from sixfs.vfs.entries import Entry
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


def side_files(top: Entry, dir_fd: int, mounted: Claim, codec: NameCodec) -> list[str]:
    """Find the swap, backup and conflict files that an earlier mount left, for editors to recover."""
    found = []
    with suppress(PermissionError):
        for stored in os.listdir(dir_fd):
            claim = codec.decode(top, stored, True)
            if claim and claim.layers == (SAFE,) and mounted.shown in owners_of(claim.shown):
                with suppress(OSError, FormatError):
                    if readers_of(header_of(dir_fd, stored)) == readers_of(header_of(dir_fd, mounted.stored)):
                        found.append(stored)
    return found


def _safe_files(top: Entry, folders: int) -> Iterator[tuple[Entry, str]]:
    """This enters no vault."""
    store, seen = top.inside, 0

    def inside(above: Entry, name: str, kind: int) -> list[tuple[Entry, str, int]]:
        nonlocal folders, seen
        with suppress(OSError, FormatError):
            if kind == stat.S_IFDIR and folders and seen <= MOST_ENTRIES:
                folders -= 1
                if folder := store.lookup(above, name) if name else above:
                    if name:
                        store.describe(folder)
                    seen += len(kinds := store.scan(folder))
                    return [] if name and KEY_FOLDER in kinds else [(folder, *one) for one in kinds.items()]
        return []

    for folder, name, kind in walk_by_level([(top, "", stat.S_IFDIR)], partial(starmap, inside)):
        if kind == stat.S_IFREG and kind_by_name(name) is SAFE:
            yield folder, name
