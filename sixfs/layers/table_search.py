"""Finds the tables at or below a folder, as the mount itself would show them."""

import os
import stat
from collections.abc import Callable, Iterator
from functools import partial

from formats import Source
from formats.ntcf.many.finding import ReopenedFile, files_on_server
from formats.ntcf.many.members import Found
from formats.ntcf.store import Placed
from formats.remote.walking import is_left_out
from formats.safe import Keyring
from sixfs.layers.decode import Decoding
from sixfs.layers.versions import HeldFile
from sixfs.stores.remote import Replaceable
from sixfs.text import counted
from sixfs.vfs.entries import Entry, Stale
from sixfs.vfs.walking import entries_below
from sixfs.views import tables
from sixfs.views.kinds import SAFE
from sixfs.views.layers import require_safe

Expire = Callable[[], None]
Remark = Callable[[str], None]


def on_disk(shared: Decoding, root_fd: int, top: Entry, expire: Expire, remark: Remark) -> Iterator[Found]:
    def is_wanted(name: str, kind: int) -> bool:
        return not is_left_out(name) and (kind == stat.S_IFDIR or bool(tables.layers_of(name)))

    is_table, foreign, start = tables.Choice(shared.depth), [], len(_plain_path(top)) + bool(top.folder)
    found = entries_below(shared.fs, top, is_wanted, lambda folder: Placed(file=_plain_path(folder)[start:]))
    for entry in found:
        if stat.S_ISREG(entry.stat.mode) and is_table(_plain_name(entry)):
            name = _plain_path(entry)[start:]
            if entry.layers:
                open = partial(_opened, shared, root_fd, entry, expire)
                yield Found(name, name, entry.version, open, entry.stat.mtime_ns)
            else:
                foreign.append(name)
    for text in is_table.remarks():
        remark(text)
    if foreign:
        how_many = counted(len(foreign), "table")
        remark(f"left out {how_many} such as {min(foreign)}, as plain files are foreign")


def on_server(shared: Decoding, top: Entry, expire: Expire, remark: Remark) -> Iterator[Found]:
    """The library's search lists several folders at once."""
    is_table, context = tables.Choice(shared.depth), shared.context

    def opened(found: Found) -> Source:
        layers = tables.layers_of(found.name.rpartition("/")[2])
        if context.keyring.require_sender:
            require_safe(layers)
        return tables.decoded(Replaceable(found.open(), expire), layers, context, context.keyring)

    for found in files_on_server(top.ref.resource, is_table):
        yield found._replace(open=partial(opened, found))
    for text in is_table.remarks():
        remark(text)


def _plain_name(entry: Entry) -> str:
    """What it would be stored as, if its name were not hidden."""
    meaning = entry.meaning
    return meaning.name + SAFE.suffix * meaning.is_safe if meaning and meaning.token else entry.stored


def _plain_path(entry: Entry) -> str:
    names = []
    while entry.folder:
        names.append(_plain_name(entry))
        entry = entry.folder
    return "/".join(reversed(names))


def _opened(shared: Decoding, root_fd: int, entry: Entry, expire: Expire) -> Source:
    keyring: Keyring = entry.folder.inside.keyring(entry) or shared.context.keyring
    file = _TableFile(shared, root_fd, entry, expire)
    return tables.decoded(file, entry.layers, shared.context_for(entry), keyring)


class _TableFile:
    """Only the file that was read last stays open, and only for a moment."""

    is_on_disk = True

    def __init__(self, shared: Decoding, root_fd: int, entry: Entry, expire: Expire) -> None:
        self._kept_open, self._root_fd, self._entry, self._expire = shared.kept_open, root_fd, entry, expire
        self._version = HeldFile(entry.store, entry, entry)
        self.size = self._version.size

    def __reduce__(self) -> tuple[object, ...]:
        """Another process gets the file's path, and what tells that it is still this file."""
        root = os.readlink(f"/proc/self/fd/{self._root_fd}")
        return ReopenedFile.of, (os.path.join(root, self._entry.stored_path), self._entry.ref)

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            if self._kept_open.version is not self._version:
                self._kept_open.keep(self._version)
            return self._version.read_at(offset, length)
        except Stale:
            self._expire()
            raise
