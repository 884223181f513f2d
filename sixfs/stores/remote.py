"""The store of a folder on a server, or of one file there. It is read-only."""

import errno
import math
import stat
import time
from collections.abc import Callable
from functools import partial

from formats import Source, Unsupported
from formats.blocking import Lock
from formats.remote import requests
from formats.remote.protocol import Resource
from formats.remote.ranges import RemoteSource
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.vfs import entries
from sixfs.vfs.entries import Entry, Refused, Stale, owned
from sixfs.vfs.numbering import derived
from sixfs.vfs.store import Opened, Store

LIFE = 1.0
"""For so many seconds, what the server has said of a file or a folder is taken to hold."""
PATIENCE = 5
"""A slow listing holds for this many times as long as it took."""
_NO_VAULTS = "a vault cannot be mounted by its URL; mount that with rclone or sshfs first"


class Replaceable(Opened):
    """A `Source` that tells when its file turns out to have been replaced."""

    is_remote = True

    def __init__(self, source: Source, on_replaced: Callable[[], None]) -> None:
        self.source, self.size = self, source.size
        self._source, self._on_replaced = source, on_replaced

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            return self._source.read_at(offset, length)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            self._on_replaced()
            raise Refused(*error.args) from None


class _Listing:
    """A folder's `ref`: what the server has last said of the entries in it."""

    def __init__(self, resource: Resource, list: Callable[[], dict[str, Resource]] | None = None) -> None:
        self.resource, self._list = resource, list or partial(requests.listing, resource.url)
        self._lock = Lock()  # held while listing, so that all who wait share the result
        self._listing: dict[str, Resource] = {}
        self._expiry = -math.inf
        self._asked: dict[str, tuple[float, Resource]] = {}  # since the last listing

    def listing(self) -> dict[str, Resource]:
        with self._lock:
            if (started := time.monotonic()) > self._expiry:
                if KEY_FOLDER in (listing := self._list()):
                    raise Unsupported(_NO_VAULTS)
                self._listing, self._asked = dict(sorted(listing.items())), {}
                self._expiry = time.monotonic() + max(LIFE, PATIENCE * (time.monotonic() - started))
            return self._listing

    def latest(self, name: str, url: str) -> Resource:
        """A recent listing spares a request for each file."""
        listed = self._listing.get(name) if time.monotonic() < self._expiry else None
        if listed and listed.is_detailed:
            return listed
        expiry, found = self._asked.get(name, (0.0, None))
        if found is None or time.monotonic() > expiry:
            found = requests.stat(url)
            self._asked[name] = time.monotonic() + LIFE, found
        return found

    def expire(self) -> None:
        self._expiry, self._asked = -math.inf, {}


class Remote(Store):
    """A file's version is its `Resource`, and its `ref` is its content once that has been opened."""

    def __init__(self, resource: Resource, name: str = "") -> None:
        """If `resource` is a file, the top is a folder that holds it alone, as `name`."""
        alone = None if resource.is_folder else lambda: {name: requests.stat(resource.url)}
        self._folder_stat = owned(stat.S_IFDIR | 0o555, 0, time.time_ns())
        self.top = entries.top(self, self._folder_stat, (), _Listing(resource, alone))
        self.top.number = derived(0, b"")

    def scan(self, folder: Entry) -> dict[str, int]:
        listing = folder.ref.listing()
        return {name: stat.S_IFDIR if one.is_folder else stat.S_IFREG for name, one in listing.items()}

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        """To find out more of a file that is only named takes a request, which `ls` alone does not need."""
        found = folder.ref.listing().get(name)
        if found and not (found.is_detailed or is_listed):
            found = folder.ref.latest(name, found.url)
        elif found and not found.is_detailed:
            return Entry(folder, name, owned(stat.S_IFREG | 0o444, None, 0), None, None)
        return found and self._entry(folder, name, found)

    def current(self, entry: Entry) -> Entry | None:
        if isinstance(entry.ref, _Listing):
            return entry
        found = entry.folder.ref.latest(entry.stored, entry.version.url)
        return entry if found == entry.version else self._entry(entry.folder, entry.stored, found)

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        if not any_version and self.current(entry) is not entry:
            raise Stale
        opened: Opened = entry.ref or Replaceable(RemoteSource(entry.version), entry.folder.ref.expire)
        entry.ref = opened
        return opened

    def _entry(self, folder: Entry, name: str, found: Resource) -> Entry:
        if found.is_folder:
            return Entry(folder, name, self._folder_stat, (), _Listing(found))
        return Entry(folder, name, owned(stat.S_IFREG | 0o444, found.size, found.mtime_ns), found, None)
