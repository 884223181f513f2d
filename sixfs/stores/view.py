"""The store of what is inside a container: the members of an archive, or the folders of a table."""

import os
import stat
import time
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from formats import Source
from sixfs.vfs.entries import Entry, Stale, owned
from sixfs.vfs.numbering import derived
from sixfs.vfs.store import Changed, Opened, Store
from sixfs.views.content import Content, Directory, File, Symlink


class Version:
    """One state of a container, or of a file that is decoded."""

    def __init__(self, mtime_ns: int, lineage: object = None) -> None:
        self.mtime_ns = mtime_ns
        self.lineage = lineage or object()
        """A token that a version shares with the one before it, if that was only appended to."""

    @abstractmethod
    def content(self) -> File | Directory: ...

    def hold(self) -> object:
        """Stay readable until `release`, even if the file is deleted."""
        return None

    def release(self) -> None:
        return

    def let_go(self, *, is_ours: bool = True) -> None:
        return


class Held(Opened):
    """A file of a view, and the version that it is read from."""

    def __init__(self, version: Version, file: File) -> None:
        self.grows = file.grows
        self._version, self.source = version, _source_of(version, file)

    def close(self) -> None:
        self._version.release()

    def let_go(self, *, is_ours: bool = True) -> None:
        self._version.let_go(is_ours=is_ours)

    def follow(self, entry: Entry, found: Entry) -> None:
        file, version, _ = found.ref
        found.store.describe(found)
        self.source, self._version, earlier = _source_of(version, file), version, self._version
        entry.adopt(found)
        earlier.release()


def _source_of(version: Version, file: File) -> Source:
    version.hold()
    try:
        source = file.open()
        if not source.size:  # the kernel never reads an empty file, so it must fail here or never
            source.read_at(0, 1)
    except BaseException:
        version.release()
        raise
    return source


class _Ref(NamedTuple):
    """An entry's `ref`. Its version is the last two fields."""

    content: Content
    version: Version
    expires: float | None


class View(Store):
    """A folder of it outlives the versions of its container, so that a shell can stay in it."""

    def __init__(self, container: Entry, latest: Callable[[], Version], mode_mask: int = 0o777) -> None:
        """On a writable mount the mask has no write bits, so that members look as read-only as they are."""
        self._container, self._latest, self._mode_mask = container, latest, mode_mask
        self._version: Version | None = None  # the latest that was seen
        self._listed: tuple[Entry, _Ref, dict[str, Content]] | None = None  # the last scan, for its lookups

    def scan(self, folder: Entry) -> dict[str, int]:
        above, directory = self._directory(folder)
        self._listed = folder, above, (contents := dict(directory.entries()))
        return {name: _kind(content) for name, content in contents.items()}

    def lookup(self, folder: Entry, name: str, is_listed: bool = False) -> Entry | None:
        listed, content = self._listed, None
        if is_listed and listed and listed[0] is folder:
            above, content = listed[1], listed[2].pop(name, None)
        if content is None or above.version is not self._version:
            above, directory = self._directory(folder)
            if (content := directory.lookup(name)) is None:
                return None
        return self._entry(folder, name, _Ref(content, above.version, above.expires or content.expires))

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        entry.key = derived(entry.folder.number, os.fsencode(entry.name))
        if entry.stat.size is None and not cheaply:
            entry.stat = entry.stat._replace(size=entry.ref.content.size())

    def current(self, entry: Entry) -> Entry | None:
        content, version, expires = entry.ref
        if isinstance(content, Directory) or self._latest() is version:
            return entry
        above, directory = self._directory(entry.folder)
        if (later := directory.lookup(entry.stored)) is None:
            return None
        if isinstance(content, File) and isinstance(later, File) and content.grows:
            later = content.continued_by(later) if above.version.lineage is version.lineage else later
        return self._entry(entry.folder, entry.stored, _Ref(later, above.version, expires))

    def continues(self, entry: Entry, found: Entry) -> bool:
        """An open file goes on in a version that only adds to its own, as `tail -f` needs."""
        (content, version, expires), later = entry.ref, found.ref
        if isinstance(content, Directory) and isinstance(later.content, Directory):
            entry.adopt(found)
            self.describe(entry)
            return True
        is_growing = isinstance(content, File) and content.grows and bool(entry.file and entry.file.users)
        return is_growing and later.version.lineage is version.lineage and later.expires == expires

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        """If the container has been overwritten, a read fails its checks, and gives no wrong bytes."""
        content, version, _ = entry.ref
        if not any_version and self._latest() is not version:
            raise Stale
        return Held(version, content)

    def prefetch(self, entry: Entry) -> bytes | None:
        content: bytes | None = entry.ref.content.whole_content()
        return content

    def readlink(self, entry: Entry) -> str:
        target: str = entry.ref.content.target
        return target

    def watch(self, folder: Entry, changed: Changed) -> bool:
        """Nothing changes but the container's file, and whoever opened that reports it."""
        return True

    def _directory(self, folder: Entry) -> tuple[_Ref, Directory]:
        """Find the folder in the container's latest version, from the nearest one above it that is known."""
        version = self._version = self._latest()
        outdated = []
        while folder is not self._container:
            above = folder.ref
            if above.version is version and (above.expires is None or time.monotonic() < above.expires):
                break
            outdated.append(folder)
            folder = folder.folder
        else:
            above = _Ref(version.content(), version, None)
        for folder in reversed(outdated):
            if not isinstance(content := above.content.lookup(folder.stored), Directory):
                raise Stale
            above = folder.ref = _Ref(content, version, above.expires or content.expires)
        return above, above.content

    def _entry(self, folder: Entry, name: str, member: _Ref) -> Entry:
        """Whoever mounted a member can always read it."""
        content, size = member.content, None
        if isinstance(content, File):
            kind, least, usual, size = stat.S_IFREG, 0o400, 0o444, content.known_size()
        elif isinstance(content, Symlink):
            kind, least, usual, size = stat.S_IFLNK, 0o777, 0o777, len(os.fsencode(content.target))
        else:
            kind, least, usual, size = stat.S_IFDIR, 0o500, 0o555, 0
        mode, mtime_ns = content.mode, content.mtime_ns
        mode = usual if mode is None else mode & self._mode_mask | least
        attributes = owned(kind | mode, size, member.version.mtime_ns if mtime_ns is None else mtime_ns)
        entry = Entry(folder, name, attributes, member[1:], member)
        entry.is_volatile = member.expires is not None
        return entry


def _kind(content: Content) -> int:
    return stat.S_IFREG if isinstance(content, File) else stat.S_IFDIR * isinstance(content, Directory)
