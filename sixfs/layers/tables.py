"""`.tables`: all the tables at or below a folder as one."""

import errno
import math
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from formats import FormatError
from formats.blocking import Lock, may_block
from sixfs.imports import imported_with_numpy
from sixfs.layers.decode import Decoding
from sixfs.stores.view import Version, View
from sixfs.vfs.entries import Entry, owned
from sixfs.vfs.store import Layer, Store
from sixfs.views.content import Directory
from sixfs.views.tables import NAME

if TYPE_CHECKING:
    from formats.ntcf.many.catalog import Catalog
    from formats.ntcf.many.members import Found
    from formats.ntcf.many.union import Union

LIFE = 1.0
"""The folders are searched again after this many seconds, or else after `PATIENCE` times the last search."""
PATIENCE = 5

Search = Callable[[Entry, Callable[[], None], Callable[[str], None]], Iterator["Found"]]
"""Yields the tables below a folder. It is told what to call when one changes, and where remarks go."""


class Tables(Layer):
    """The name is never listed. Where there is no table, it is free for a real entry."""

    def __init__(self, inner: Store, shared: Decoding, search: Search) -> None:
        super().__init__(inner)
        self._shared, self._search = shared, search
        self._unions: WeakValueDictionary[Entry, _AllTables] = WeakValueDictionary()

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        found = self.inner.lookup(folder, name, is_listed)
        if found or name != NAME:
            return found
        entry = self.entry_in(folder)
        return entry if entry.ref.has_tables() else None

    def holds(self, folder: Entry, name: str) -> bool:
        return name != NAME and self.inner.holds(folder, name)

    def entry_in(self, folder: Entry) -> Entry:
        tables = self._unions.get(folder)
        tables = tables or self._unions.setdefault(folder, _AllTables(self._shared, folder, self._search))
        entry = Entry(folder, NAME, owned(stat.S_IFDIR | 0o555, 0, tables.mtime_ns), tables.mtime_ns, tables)
        entry.store, entry.inside, entry.is_volatile = tables, View(entry, tables.latest), True
        return entry


class _UnionVersion(Version):
    def __init__(self, mtime_ns: int, union: "Union", root: Directory) -> None:
        super().__init__(mtime_ns, union.key)
        self.union, self._root = union, root

    def content(self) -> Directory:
        return self._root


class _AllTables(Store):
    """The tables of one folder. It answers for that folder's `.tables`, which cannot be changed."""

    def __init__(self, shared: Decoding, folder: Entry, search: Search) -> None:
        self.mtime_ns = time.time_ns()
        self._shared, self._folder, self._search = shared, folder, partial(search, folder, self._expire)
        self._lock = Lock()  # held while searching, so that all who wait share the result
        self._catalog: Catalog | None = None
        self._latest: _UnionVersion | None = None
        self._failure: FormatError | OSError | None = None
        self._expiry = -math.inf

    def continues(self, entry: Entry, found: Entry) -> bool:
        if is_same := found.ref is self:
            entry.adopt(found)
        return is_same

    def has_tables(self) -> bool:
        if self._catalog:
            with suppress(FormatError, OSError):  # each question will tell
                self.latest()
            union = self._latest and self._latest.union
            return bool(self._failure or (union and (union.members or union.remarks)))
        may_block()
        imported_with_numpy("formats.ntcf.many.catalog")
        remarks: list[str] = []
        return bool(next(self._search(remarks.append), None) or remarks)

    def latest(self) -> Version:
        with self._lock:
            if time.monotonic() > self._expiry:
                may_block()
                self._renew()
            if self._failure:
                raise type(self._failure)(*self._failure.args)
            assert self._latest
            return self._latest

    def _renew(self) -> None:
        imported_with_numpy("sixfs.views.ntcf.folders")
        from formats.ntcf.many.catalog import Catalog
        from formats.ntcf.many.cores import MANY_SEGMENTS, spare_cores
        from sixfs.views.ntcf.folders import Root

        fs, cache = self._shared.fs, self._shared.context.cache
        path = self._folder.path_of(NAME) if fs.root.ref is not self else ""
        self._catalog = self._catalog or Catalog(cache, partial(fs.problems.report, path))
        started, remarks, life, self._failure = time.monotonic(), list[str](), LIFE, None
        try:
            files = list(self._search(remarks.append))
            life = max(LIFE, PATIENCE * (time.monotonic() - started))
            if self._latest is None and len(files) >= MANY_SEGMENTS and not files[0].is_remote:
                spare_cores.start()  # while the footers are read
            union = self._catalog.union(files, remarks=remarks)
        except (FormatError, OSError) as error:
            self._failure = (type(error) if isinstance(error, FormatError) else OSError)(*error.args)
            if isinstance(error, OSError) and error.errno == errno.ESTALE:
                life = 0  # a file went meanwhile, and the kernel is about to ask again
        else:
            if not (self._latest and self._latest.union is union):
                self.mtime_ns = max((file.mtime_ns for file in files), default=self.mtime_ns)
                self._latest = _UnionVersion(self.mtime_ns, union, Root(union, spare_cores))
        self._expiry = time.monotonic() + life

    def _expire(self) -> None:
        self._expiry = -math.inf
