"""Writes the content of a container to disk, for `sixfs unpack`.

Every step names one entry of an open folder and follows no symlink, so nothing can land outside the target.
"""

import errno
import os
import secrets
import stat
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

from formats import Damaged, FormatError, Source
from formats.paths import READABLE, Descriptor, reachable
from formats.source import Progress, chunks
from formats.storage.modes import ANY, as_open_as, as_open_as_replaced
from formats.storage.syscalls import (
    RENAME_NOREPLACE,
    if_allowed,
    parent_of,
    rename,
    sync_filesystem,
    write_at,
)
from formats.walking import visit, walk
from sixfs.actions.workers import WORKERS, in_processes
from sixfs.stores.disk import descriptors
from sixfs.views.content import Content, Directory, File, Symlink

RESTORED_BITS = 0o1777
"""Not setuid or setgid: an archive must not hand out the rights of whoever unpacks it."""
SMALL_FILE = 1 << 20
"""A larger one is decoded by several threads at once."""
JOB_SIZE = 4 << 20
FILE_OVERHEAD = 16 << 10
"""To make a file takes about as long as to write this many bytes."""
FEW_JOBS = 4

_FOLDER = READABLE | os.O_NOFOLLOW


class _Item(NamedTuple):
    """Some content, and where it is to be written."""

    node: Content
    dir_fd: int
    name: str
    path: str
    """Its path below the root, for messages."""


def total_size(root: Directory) -> int:
    """What the progress of `extract` adds up to."""

    def content(node: Content) -> list[Content]:
        return [one for _, one in node.entries()] if isinstance(node, Directory) else []

    return sum(node.size() for node in walk(content(root), content) if isinstance(node, File))


def extract(
    root: Directory,
    target: str,
    *,
    overwrite: bool,
    progress: Progress,
    may_fork: bool = True,
    mask: int = ANY,
    check_replaced: Callable[[str, Source], None] = lambda path, content: None,
) -> None:
    """Write `root` as the folder `target`, which appears only once it is whole.

    If `target` is a folder already, it gains the entries of `root`, each once it is whole. Only with
    `overwrite` are folders merged and files replaced, and a folder is never replaced. A connection to a
    server does not outlast a fork, so its files are written without `may_fork`. `mask` limits the mode of
    an entry that has none of its own. No entry is more open than one that it replaces. `check_replaced` is
    given each such file's path and new content before anything is written, and may refuse.
    """
    extraction = _Extraction(target, overwrite, progress, may_fork, mask, check_replaced)
    if os.path.isdir(reachable(target)):
        fd = _folder(os.path.realpath(target))
        visit(_items(root, fd, ""), extraction.check)
        visit(_items(root, fd, ""), extraction.merge)
    elif os.path.lexists(reachable(os.path.normpath(target))):
        raise NotADirectoryError(errno.ENOTDIR, "exists, and is not a folder", target)
    else:
        with parent_of(target.rstrip("/")) as (dir_fd, name):
            extraction.place(_Item(root, dir_fd, name, ""))


@dataclass(frozen=True)
class _Extraction:
    target: str
    overwrite: bool
    progress: Progress
    may_fork: bool
    mask: int
    check_replaced: Callable[[str, Source], None]

    def check(self, item: _Item) -> Iterator[_Item]:
        """Fail before anything is written if something is in the way."""
        node, dir_fd, name, path = item
        if (kind := _kind(dir_fd, name)) is None:
            return
        if not self.overwrite:
            raise _in_the_way(f"already holds {path}; choose another folder, or replace it with --force")
        if isinstance(node, Directory) != (kind == stat.S_IFDIR):
            raise _in_the_way(f"{path} is a folder on one side only; move it out of the way")
        if isinstance(node, Directory):
            yield from _items(node, _folder(name, dir_fd), path)
        elif isinstance(node, File) and kind == stat.S_IFREG:
            self.check_replaced(os.path.join(self.target, path), node.open_lightly())

    def merge(self, item: _Item) -> Iterator[_Item]:
        node, dir_fd, name, path = item
        if not (isinstance(node, Directory) and self.overwrite and _kind(dir_fd, name) == stat.S_IFDIR):
            self.place(item)
            return
        fd = _folder(name, dir_fd)
        mask = as_open_as(fd, status := os.fstat(fd), status.st_gid)
        with if_allowed():  # an earlier unpack may have left it read-only
            mode = stat.S_IMODE(status.st_mode)
            os.fchmod(fd, mode if node.mode is None else mode | stat.S_IRWXU)
        yield from _items(node, fd, path)
        _restore(node, fd, mask)

    def place(self, item: _Item) -> None:
        node, dir_fd, name, _ = item
        hidden = item._replace(name=f".sixfs-{secrets.token_hex(8)}.unpacking")  # .tmp is a mount's own
        mask = self.mask if node.mode is None else ANY
        if _kind(dir_fd, name) == stat.S_IFREG:
            mask &= as_open_as_replaced(dir_fd, name)
        try:
            if isinstance(node, Directory):
                _NewTree(node, hidden, self.progress, mask).write(may_fork=self.may_fork)
            else:
                _write_entry(hidden, self.progress, sync=True, mask=mask)
            rename(dir_fd, hidden.name, dir_fd, name, 0 if self.overwrite else RENAME_NOREPLACE)
        except BaseException:
            with suppress(OSError):
                visit([(dir_fd, hidden.name)], _remove)
            raise


Part = tuple[str, list[str]]
"""A folder's path, and the names of some of its files."""


class _NewTree:
    """A new folder with all that is in it. Only its owner can reach an entry until its mode is set."""

    def __init__(self, top: Directory, item: _Item, progress: Progress, mask: int) -> None:
        self._top_path, self._top_fd, self._progress = item.path, _make_folder(item, mask), progress
        self._folders = {item.path: top}
        self._jobs: list[list[Part]] = []  # the small files, in runs of about JOB_SIZE
        self._room = 0

    def write(self, *, may_fork: bool) -> None:
        top = self._folders[self._top_path]
        visit(_items(top, self._top_fd, self._top_path), self._write_unless_small)
        is_worth_it = may_fork and len(self._jobs) > FEW_JOBS and WORKERS > 1
        if is_worth_it:
            top.unlock()  # or each worker would ask for the passphrase
        sizes = (in_processes if is_worth_it else _in_turn)(self._write_small_files, self._jobs)
        with closing(sizes):
            for size in sizes:
                self._progress(size)
        for path, folder in reversed(self._folders.items()):
            _restore(folder, self._opened(path))
        sync_filesystem(self._top_fd)

    def _write_unless_small(self, item: _Item) -> Iterable[_Item]:
        node, _, name, path = item
        if isinstance(node, Directory):
            self._folders[path] = node
            return _items(node, _make_folder(item), path)
        if isinstance(node, File) and _is_small(node):
            self._put_off(path.rpartition("/")[0], name, node.size())
        else:
            _write_entry(item, self._progress)
        return ()

    def _put_off(self, folder: str, name: str, size: int) -> None:
        if self._room <= 0:
            self._jobs.append([])
            self._room = JOB_SIZE
        job = self._jobs[-1]
        if not job or job[-1][0] != folder:
            job.append((folder, []))
        job[-1][1].append(name)
        self._room -= size + FILE_OVERHEAD

    def _write_small_files(self, job: list[Part]) -> int:
        sizes: list[int] = []
        for path, names in job:
            folder, fd = self._folders[path], self._opened(path)
            for name in names:
                if file := folder.lookup(name):
                    _write_entry(_Item(file, fd, name, _below(path, name)), sizes.append)
        return sum(sizes)

    def _opened(self, path: str) -> Descriptor:
        return descriptors.walk(self._top_fd, list(filter(None, path[len(self._top_path) :].split("/"))))


def _in_turn(work: Callable[[list[Part]], int], jobs: Iterable[list[Part]]) -> Generator[int]:
    yield from map(work, jobs)


def _make_folder(item: _Item, mask: int = ANY) -> Descriptor:
    with _naming(item.path):
        os.mkdir(item.name, 0o777 & mask if item.node.mode is None else 0o700, dir_fd=item.dir_fd)
    return _folder(item.name, item.dir_fd)


def _write_entry(item: _Item, progress: Progress, *, sync: bool = False, mask: int = ANY) -> None:
    node, dir_fd, name, path = item
    with _naming(path):
        if isinstance(node, File):
            _write_file(node, dir_fd, name, progress, sync=sync, mask=mask)
        elif isinstance(node, Symlink):
            os.symlink(node.target, name, dir_fd=dir_fd)
            if node.mtime_ns is not None:
                os.utime(name, ns=(node.mtime_ns, node.mtime_ns), dir_fd=dir_fd, follow_symlinks=False)


def _write_file(file: File, dir_fd: int, name: str, progress: Progress, *, sync: bool, mask: int) -> None:
    whole = file.whole_content() if _is_small(file) else None
    content, offset = chunks(file.open()) if whole is None else (whole,), 0
    mode = 0o666 & mask if file.mode is None else 0o600
    fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode, dir_fd=dir_fd)
    try:
        for chunk in content:
            write_at(fd, offset, chunk)
            offset += len(chunk)
            progress(len(chunk))
        _restore(file, fd, mask)
        if sync:
            os.fsync(fd)
    finally:
        os.close(fd)


def _is_small(file: File) -> bool:
    size = file.known_size()
    return size is not None and size <= SMALL_FILE


def _below(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name


def _items(folder: Directory, fd: int, path: str) -> Iterator[_Item]:
    for name, node in folder.entries():
        if name in ("", ".", "..") or "/" in name or "\0" in name:
            raise Damaged(f"no file can have the name {name!r}")
        yield _Item(node, fd, name, _below(path, name))


def _restore(node: Content, fd: int, mask: int = ANY) -> None:
    if node.mtime_ns is not None:
        with if_allowed():
            os.utime(fd, ns=(node.mtime_ns, node.mtime_ns))
    if node.mode is not None:
        with if_allowed():  # FAT has no modes
            os.fchmod(fd, node.mode & RESTORED_BITS & mask)


def _kind(dir_fd: int, name: str) -> int | None:
    try:
        return stat.S_IFMT(os.lstat(name, dir_fd=dir_fd).st_mode)
    except FileNotFoundError:
        return None


def _remove(entry: tuple[int, str]) -> Iterator[tuple[int, str]]:
    """Unlike `shutil.rmtree`, it gets into folders whose restored mode keeps their owner out."""
    dir_fd, name = entry
    if _kind(dir_fd, name) != stat.S_IFDIR:
        os.unlink(name, dir_fd=dir_fd)
        return
    with suppress(PermissionError):
        os.chmod(name, 0o700, dir_fd=dir_fd)
    fd = _folder(name, dir_fd)
    yield from [(fd, child) for child in os.listdir(fd)]
    os.rmdir(name, dir_fd=dir_fd)


def _in_the_way(message: str) -> OSError:
    return OSError(errno.ENOTEMPTY, message)


def _folder(name: str, dir_fd: int | None = None) -> Descriptor:
    return Descriptor(os.open(reachable(name), _FOLDER, dir_fd=dir_fd))


class _naming:
    """Say which entry failed."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __enter__(self) -> None:
        return

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return
        prefix = f"{self._path}: " if self._path else ""
        if isinstance(error, FormatError):
            raise type(error)(f"{prefix}{error}") from error
        if isinstance(error, FileExistsError):
            raise _in_the_way(f"{prefix}this filesystem takes its name for another entry's") from error
        if isinstance(error, OSError):
            raise OSError(error.errno, f"{prefix}{error.strerror}") from error
