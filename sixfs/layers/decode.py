"""Shows a file as what is inside it: a container as a folder, and any other format as its content."""

import errno
import re
import stat
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from formats import FormatError, Locked
from formats.blocking import may_block
from sixfs.layers.codecs import Suffixes
from sixfs.layers.names import Names
from sixfs.layers.versions import FileVersion, KeptOpen
from sixfs.stores.view import Held, View
from sixfs.vfs.entries import Entry, Refused, Stale, Stat
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.store import Layer, Opened, Store
from sixfs.views.content import Directory, File
from sixfs.views.kinds import kind_by_name
from sixfs.views.layers import MAX_DEPTH, is_folder, unwrap
from sixfs.views.protocol import Context

_TOO_DEEP = f"not opened: it is nested past the limit of {MAX_DEPTH} layers"
_IN_TRASH = re.compile(r"\.Trash(-|/)[0-9]+/(files|expunged)/")


@dataclass
class Decoding:
    """What the decoding of all of a mount's files shares, however deep they are nested."""

    fs: Filesystem
    context: Context
    depth: int
    """How many layers of formats are opened."""
    is_writable: bool = False
    is_remote: bool = False
    kept_open: KeptOpen = field(default_factory=KeptOpen)

    def context_for(self, entry: Entry) -> Context:
        return replace(self.context, warn=lambda message: self.fs.problems.report(entry.path, message))


class Decode(Layer):
    """It takes the entries with `layers` that no inner layer has taken. Their `decoded` is a version.

    Decoded content is a `Source`, so a container among an archive's members needs only another such layer.
    """

    def __init__(self, inner: Store, shared: Decoding, depth: int | None = None) -> None:
        """Inside an archive, `depth` layers are left."""
        super().__init__(inner)
        self._shared, self._fs = shared, shared.fs
        self._is_nested, self._depth = depth is not None, shared.depth if depth is None else depth

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        self.inner.describe(entry, cheaply)
        is_inner_file = self._is_nested and stat.S_ISREG(entry.stat.mode) and not is_folder(entry.layers)
        if is_inner_file and kind_by_name(entry.name):
            self._fs.problems.report(entry.path, _TOO_DEEP)
        if not entry.layers or entry.store is not entry.folder.inside:
            return
        stored = Entry(entry.folder, entry.stored, entry.stat, entry.version, entry.ref)
        version = entry.decoded = self._version(entry, stored)
        if is_folder(entry.layers):
            entry.stat, entry.inside = self._as_folder(entry.stat), self._inside(entry)
        elif cheaply and (len(entry.layers) > 1 or self._is_nested or self._shared.is_remote):
            entry.stat = entry.stat._replace(size=None)  # the true one may take a key, or a request
        else:
            with suppress(FormatError, PermissionError):  # a damaged file has to stay within reach of `rm`
                entry.stat = entry.stat._replace(size=_file_in(version).size())

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        entry = self.inner.lookup(folder, name, is_listed)
        if entry and entry.version is None and is_folder(entry.layers):
            entry.stat = self._as_folder(entry.stat)._replace(size=None)
        return entry

    def continues(self, entry: Entry, found: Entry) -> bool:
        earlier = entry.decoded
        if not isinstance(earlier, FileVersion) or not stat.S_ISREG(found.stat.mode):
            return earlier is None and self.inner.continues(entry, found)
        if (is_same := self.inner.continues(earlier.stored, found)) or not is_folder(entry.layers):
            return is_same
        found.name = entry.name
        self.inner.describe(found)
        is_appended = self.inner.is_appended(earlier.stored, found)
        if not (is_appended and self._outlasts(entry, earlier, found)):
            version = self._version(entry, found)
            if is_appended:
                known = earlier.known
                version.earlier = (earlier.lineage, known) if known else earlier.earlier
            entry.decoded = version
            self._fs.invalidation.distrust(entry)
        entry.version, entry.ref, entry.key = found.version, found.ref, found.key
        entry.stat = self._as_folder(found.stat)
        return True

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        if (version := entry.decoded) is None:
            return self.inner.open(entry, any_version)
        if not self._fs.is_current(entry):
            raise Stale
        if not (self._is_nested or self.capabilities(entry.folder).is_local):
            may_block()
        held = Held(version, _file_in(version))
        if not self._is_nested:
            held.let_go(is_ours=False)
        return held

    def prefetch(self, entry: Entry) -> bytes | None:
        return None if entry.decoded else self.inner.prefetch(entry)

    def keep_house(self) -> None:
        self.inner.keep_house()
        self._shared.kept_open.keep(None)

    def remove(self, entry: Entry) -> None:
        """A container looks like a folder that is not empty, which `rmdir` has to spare."""
        if is_folder(entry.layers):
            if not _IN_TRASH.match(entry.path) and self._is_readable(entry):
                raise Refused(errno.EROFS, "read-only: move it to the trash, or delete it in the source")
            self._shared.kept_open.keep(None)
            entry.decoded.let_go()
        self.inner.remove(entry)

    def latest(self, container: Entry) -> FileVersion:
        if not self._fs.is_current(container):
            if container.name:
                raise Stale
            raise Refused(errno.ENOENT, f"{container.stored} has been moved or deleted")
        version: FileVersion = container.decoded
        if self._shared.kept_open.version is not version:
            self._shared.kept_open.keep(version)
        return version

    def _version(self, entry: Entry, stored: Entry) -> FileVersion:
        stored.layers = entry.layers
        return FileVersion(self.inner, entry, stored, partial(self._decode, entry), self._shared.is_remote)

    def _decode(self, entry: Entry, version: FileVersion) -> File | Directory:
        lineage, before = version.earlier or (None, None)
        if isinstance(before, Directory) and len(entry.layers) == 1 and (after := before.successor(version)):
            version.lineage, version.earlier = lineage, None
            return after
        return unwrap(version, entry.layers, self._shared.context_for(entry), self.keyring(entry))

    def _inside(self, container: Entry) -> Store:
        shared, layers = self._shared, container.layers
        view = View(container, partial(self.latest, container), 0o555 if shared.is_writable else 0o777)
        if shared.depth == 1 or not layers[-1].has_members:
            return view
        depth = self._depth - len(layers)
        return Decode(Names(view, Suffixes(depth)), shared, depth=depth)

    def _as_folder(self, file: Stat) -> Stat:
        """Its size is that of its members. To move a folder, as to the trash, takes its write bit."""
        readable = 0o444 if self._is_nested else file.mode & 0o444
        movable = stat.S_IWUSR if self._shared.is_writable and not self._is_nested else 0
        return file._replace(mode=stat.S_IFDIR | readable | readable >> 2 | movable, size=0)

    def _outlasts(self, entry: Entry, version: FileVersion, found: Entry) -> bool:
        """Whether a version still is all of a file that has grown, as an archive is between two commits."""
        content, has_grown = version.known, (found.stat.size or 0) > (version.stored.stat.size or 0)
        is_plain_to_see = self.inner.capabilities(entry.folder).has_true_inodes and len(entry.layers) == 1
        if has_grown and is_plain_to_see and isinstance(content, Directory) and content.is_current():
            found.layers, version.stored = entry.layers, found
            return True
        return False

    def _is_readable(self, container: Entry) -> bool:
        try:
            self.latest(container).content()
        except FormatError as error:
            return isinstance(error, Locked)
        return True


def _file_in(version: FileVersion) -> File:
    file = version.content()
    assert isinstance(file, File)
    return file
