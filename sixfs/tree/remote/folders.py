"""A folder on a server."""

import math
import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from formats import Source, Unsupported
from formats.blocking import Lock
from formats.names import named_apart
from formats.remote import requests
from formats.remote.protocol import Entry
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.tree import nodes
from sixfs.tree.inode_numbers import derived
from sixfs.tree.mirror.tables import PATIENCE, TablesFolder
from sixfs.tree.mirror.translation import Claim, is_private
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import Attributes, FolderNode, Node, owned
from sixfs.tree.remote.files import LIFE, RemoteContainer, RemoteFile, Watched, check_sender
from sixfs.tree.views import tables
from sixfs.tree.views.layers import is_folder, peeled

if TYPE_CHECKING:
    from formats.ntcf.many.members import Found

Listing = dict[str, tuple[Claim, Entry]]
"""By the names in the mount."""


class _OnlyNamed(Node):
    """A file that a listing only names. To find out more takes a request, which `ls` alone does not need."""

    def __init__(self, kind: int) -> None:
        self._kind = kind

    def attributes(self) -> Attributes:
        return replace(owned(self._kind, 0, 0), is_exact=False)


class RemoteFolder(FolderNode):
    def __init__(self, mount: Mount, parent: FolderNode | None, name: str, entry: Entry) -> None:
        self.parent, self.shown_name = parent, name
        self.number = derived(parent.number if parent else 0, os.fsencode(name))
        self._mount, self._entry = mount, entry
        self._lock = Lock()  # held while listing, so that all who wait share the result
        self._listing: Listing = {}
        self._expiry = -math.inf
        self._children: WeakValueDictionary[str, RemoteFolder | RemoteContainer | RemoteFile] = (
            WeakValueDictionary()
        )
        self._mtime_ns = time.time_ns()
        self._tables: TablesFolder | None = None

    def attributes(self) -> Attributes:
        return owned(stat.S_IFDIR | 0o555, 0, self._mtime_ns)

    def lookup(self, name: str) -> Node | None:
        found = self._listed().get(name)
        return found and self._child(name, *found)

    def entries(self) -> Sequence[nodes.Entry]:
        return [(name, partial(self._listed_child, name, *found)) for name, found in self._listed().items()]

    def tables(self) -> TablesFolder | None:
        self._tables = self._tables or TablesFolder(self._mount, self, self._tables_below)
        return self._tables

    def _listed(self) -> Listing:
        with self._lock:
            if (started := time.monotonic()) > self._expiry:
                self._listing = self._list()
                self._expiry = time.monotonic() + max(LIFE, PATIENCE * (time.monotonic() - started))
            return self._listing

    def _list(self) -> Listing:
        entries = requests.listing(self._entry.url)
        if KEY_FOLDER in entries:
            raise Unsupported("a vault cannot be mounted by its URL; mount that with rclone or sshfs first")
        claims = [
            Claim(name, *peeled(name, 0 if entry.is_folder else self._mount.depth))
            for name, entry in entries.items()
            if not is_private(name)
        ]
        claims.sort(key=Claim.rank)
        listing = named_apart((claim.shown, (claim, entries[claim.stored])) for claim in claims)
        return dict(sorted(listing.items()))

    def _listed_child(self, name: str, claim: Claim, entry: Entry) -> Node:
        if entry.is_detailed:
            return self._child(name, claim, entry)
        return _OnlyNamed(stat.S_IFDIR if is_folder(claim.layers) else stat.S_IFREG)

    def _child(self, name: str, claim: Claim, entry: Entry) -> Node:
        known = self._children.get(name)
        if entry.is_folder:
            if not isinstance(known, RemoteFolder):
                known = self._children[name] = RemoteFolder(self._mount, self, name, entry)
            return known
        is_same = isinstance(known, RemoteContainer | RemoteFile) and known.claim == claim
        if (
            known is None
            or not is_same
            or (isinstance(known, RemoteFile) and known.latest_version() is not known.version)
        ):
            kind = RemoteContainer if is_folder(claim.layers) else RemoteFile
            known = self._children[name] = kind(
                self._mount, self, name, claim, partial(self._ask, name, entry.url)
            )
        return known

    def _ask(self, name: str, url: str, is_replaced: bool) -> Entry:
        """A recent listing spares a request for each file."""
        if is_replaced:
            self._expiry = -math.inf
        found = self._listing.get(name) if time.monotonic() < self._expiry else None
        return requests.detailed(found[1]) if found else requests.stat(url)

    def _tables_below(self, expire: Callable[[], None], remark: Callable[[str], None]) -> Iterator["Found"]:
        from formats.ntcf.many.finding import files_on_server

        mount, is_table = self._mount, tables.Choice(self._mount.depth)

        def opened(found: "Found") -> Source:
            layers = tables.layers_of(found.name.rpartition("/")[2])
            check_sender(mount, layers)
            return tables.decoded(Watched(found.open(), expire), layers, mount.context, mount.context.keyring)

        for found in files_on_server(self._entry, is_table):
            yield found._replace(open=partial(opened, found))
        for text in is_table.remarks():
            remark(text)
