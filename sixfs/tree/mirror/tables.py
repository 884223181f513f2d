"""`.tables`: all the tables at or below a folder as one."""

import errno
import math
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from formats import FormatError
from formats.blocking import Lock, may_block
from sixfs.imports import imported_with_numpy
from sixfs.tree.inode_numbers import derived
from sixfs.tree.mirror.members import ContentFolder
from sixfs.tree.mirror.versions import Version
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import Attributes, FolderNode, TablesNode, owned
from sixfs.tree.views.content import Directory
from sixfs.tree.views.tables import NAME

if TYPE_CHECKING:
    from formats.ntcf.many.catalog import Catalog
    from formats.ntcf.many.members import Found
    from formats.ntcf.many.union import Union

LIFE = 1.0
"""The folders are searched again after this many seconds, or else after `PATIENCE` times the last search."""
PATIENCE = 5

Search = Callable[[Callable[[], None], Callable[[str], None]], Iterator["Found"]]
"""Yields the tables. It is given what to call when one has changed since, and where to put remarks."""


class TablesFolder(ContentFolder, TablesNode):
    def __init__(self, mount: Mount, parent: FolderNode, search: Search) -> None:
        super().__init__()
        self.parent, self.shown_name, self.number = parent, NAME, derived(parent.number, NAME.encode())
        self._mount, self._search = mount, search
        self._lock = Lock()  # held while searching, so that all who wait share the result
        self._catalog: Catalog | None = None
        self._latest: tuple[Union, Version, Directory] | None = None
        self._failure: FormatError | OSError | None = None
        self._expiry = -math.inf
        self._mtime_ns = time.time_ns()

    def has_tables(self) -> bool:
        if self._catalog:
            with suppress(FormatError, OSError):  # each question will tell
                self.latest()
            return bool(
                self._failure or (self._latest and (self._latest[0].members or self._latest[0].remarks))
            )
        may_block()
        imported_with_numpy("formats.ntcf.many.catalog")
        remarks: list[str] = []
        return bool(next(self._search(self._expire, remarks.append), None) or remarks)

    def attributes(self) -> Attributes:
        return owned(stat.S_IFDIR | 0o555, 0, self._mtime_ns)

    def latest(self) -> tuple[Version, Directory]:
        with self._lock:
            if time.monotonic() > self._expiry:
                may_block()
                self._renew()
            if self._failure:
                raise type(self._failure)(*self._failure.args)
            assert self._latest
            return self._latest[1:]

    def _renew(self) -> None:
        imported_with_numpy("sixfs.tree.views.ntcf.folders")
        from formats.ntcf.many.catalog import Catalog
        from formats.ntcf.many.cores import MANY_SEGMENTS, spare_cores
        from sixfs.tree.views.ntcf.folders import Root

        warn = partial(self._mount.problems.report, self.path)
        self._catalog = self._catalog or Catalog(self._mount.context.cache, warn)
        started, remarks, self._failure = time.monotonic(), list[str](), None
        life = LIFE
        try:
            files = list(self._search(self._expire, remarks.append))
            life = max(LIFE, PATIENCE * (time.monotonic() - started))
            if self._latest is None and len(files) >= MANY_SEGMENTS and not files[0].is_remote:
                spare_cores.start()  # while the footers are read
            union = self._catalog.union(files, remarks=remarks)
        except (FormatError, OSError) as error:
            self._failure = (
                type(error)(*error.args) if isinstance(error, FormatError) else OSError(*error.args)
            )
            if isinstance(error, OSError) and error.errno == errno.ESTALE:
                life = 0  # a file went meanwhile, and the kernel is about to ask again
        else:
            if not (self._latest and self._latest[0] is union):
                self._mtime_ns = max((file.mtime_ns for file in files), default=self._mtime_ns)
                self._latest = union, Version(self._mtime_ns, 0o555, union.key), Root(union, spare_cores)
        self._expiry = time.monotonic() + life

    def _expire(self) -> None:
        self._expiry = -math.inf
