"""Writes the content of a container to disk, for `sixfs unpack`.

Every step names one entry of an open folder and follows no symlink, so nothing can land outside the target.
"""

import errno
import os
import secrets
import stat
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from formats import Damaged, FormatError
from formats.paths import Descriptor, reachable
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
from sixfs.actions.workers import WORKERS, in_processes
from sixfs.stores.disk.descriptors import walk
from sixfs.views.content import Content, Directory, File, Symlink

RESTORED_BITS = 0o1777
"""Not setuid or setgid: an archive must not hand out the rights of whoever unpacks it."""
SMALL_FILE = 1 << 20
"""A larger one is decoded by several threads at once."""
JOB_SIZE = 4 << 20
FILE_OVERHEAD = 16 << 10
"""To make a file takes about as long as to write this many bytes."""
FEW_JOBS = 4

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def total_size(root: Directory) -> int:
    """What the progress of `extract` adds up to."""
    return sum(
        total_size(node) if isinstance(node, Directory) else node.size() if isinstance(node, File) else 0
        for _, node in root.entries()
    )


def extract(
    root: Directory,
    target: str,
    *,
    overwrite: bool,
    progress: Progress,
    may_fork: bool = True,
    mask: int = ANY,
) -> None:
    """Write `root` as the folder `target`, which appears only once it is whole.

    If `target` is a folder already, it gains the entries of `root`, each once it is whole. Only with
    `overwrite` are folders merged and files replaced, and a folder is never replaced. A connection to a
    server does not outlast a fork, so its files are written without `may_fork`. `mask` limits the mode of
    an entry that has none of its own. No entry is more open than one that it replaces.
    """
    extraction = _Extraction(overwrite, progress, may_fork, mask)
    if os.path.isdir(reachable(target)):
        fd = _folder(os.path.realpath(target))
        extraction.check(root, fd, "")
        extraction.merge(root, fd, "")
    elif os.path.lexists(reachable(os.path.normpath(target))):
        raise NotADirectoryError(errno.ENOTDIR, "exists, and is not a folder", target)
    else:
        with parent_of(target.rstrip("/")) as (dir_fd, name):
            extraction.place(root, dir_fd, name, "")


class _Extraction:
    """`path` is always the node's path below the root, for messages."""

    def __init__(self, overwrite: bool, progress: Progress, may_fork: bool, mask: int) -> None:
        self._overwrite, self._may_fork, self._mask = overwrite, may_fork, mask
        self._progress = progress

    def check(self, folder: Directory, fd: int, path: str) -> None:
        """Fail before anything is written if something is in the way."""
        for name, node, below in _entries(folder, path):
            if (kind := _kind(fd, name)) is None:
                continue
            if not self._overwrite:
                raise _in_the_way(f"already holds {below}; choose another folder, or replace it with --force")
            if isinstance(node, Directory) != (kind == stat.S_IFDIR):
                raise _in_the_way(f"{below} is a folder on one side only; move it out of the way")
            if isinstance(node, Directory):
                inner = _folder(name, fd)
                self.check(node, inner, below)

    def merge(self, folder: Directory, fd: int, path: str) -> None:
        for name, node, below in _entries(folder, path):
            if isinstance(node, Directory) and self._overwrite and _kind(fd, name) == stat.S_IFDIR:
                inner = _folder(name, fd)
                mask = as_open_as(inner, status := os.fstat(inner), status.st_gid)
                with if_allowed():  # an earlier unpack may have left it read-only
                    mode = stat.S_IMODE(status.st_mode)
                    os.fchmod(inner, mode if node.mode is None else mode | stat.S_IRWXU)
                self.merge(node, inner, below)
                _restore(node, inner, mask)
            else:
                self.place(node, fd, name, below)

    def place(self, node: Content, dir_fd: int, name: str, path: str) -> None:
        hidden = f".sixfs-{secrets.token_hex(8)}.unpacking"  # a mount keeps the suffix .tmp to itself
        mask = self._mask if node.mode is None else ANY
        if _kind(dir_fd, name) == stat.S_IFREG:
            mask &= as_open_as_replaced(dir_fd, name)
        try:
            if isinstance(node, Directory):
                _NewTree(node, path, self._progress, mask).write(dir_fd, hidden, may_fork=self._may_fork)
            else:
                _write_entry(node, dir_fd, hidden, path, self._progress, sync=True, mask=mask)
            rename(dir_fd, hidden, dir_fd, name, 0 if self._overwrite else RENAME_NOREPLACE)
        except BaseException:
            with suppress(OSError):
                _remove(dir_fd, hidden)
            raise


class _Planned(NamedTuple):
    node: Directory
    names: tuple[str, ...]
    """The way to it from the tree's top."""
    path: str
    mask: int = ANY


Part = tuple[int, list[str]]
"""Some files of one folder, which is given by its place in the tree's list."""


class _NewTree:
    """A new folder with all that is in it. Only its owner can reach an entry until its mode is set."""

    def __init__(self, top: Directory, path: str, progress: Progress, mask: int) -> None:
        self._folders = [_Planned(top, (), path, mask)]
        self._progress = progress
        self._jobs: list[list[Part]] = []  # the small files, in runs of about JOB_SIZE
        self._room = 0

    def write(self, dir_fd: int, name: str, *, may_fork: bool) -> None:
        _make_folder(self._folders[0], dir_fd, name)
        self._top_fd = _folder(name, dir_fd)
        self._write_all_but_small_files(0, self._top_fd)
        is_worth_it = may_fork and len(self._jobs) > FEW_JOBS and WORKERS > 1
        if is_worth_it:
            self._folders[0].node.unlock()  # or each worker would ask for the passphrase
        sizes = (in_processes if is_worth_it else _in_turn)(self._write_small_files, self._jobs)
        with closing(sizes):
            for size in sizes:
                self._progress(size)
        for folder in reversed(self._folders):
            fd = self._opened(folder)
            _restore(folder.node, fd)
        sync_filesystem(self._top_fd)

    def _write_all_but_small_files(self, number: int, fd: int) -> None:
        folder = self._folders[number]
        for name, node, path in _entries(folder.node, folder.path):
            if isinstance(node, Directory):
                self._folders.append(_Planned(node, (*folder.names, name), path))
                _make_folder(self._folders[-1], fd, name)
                inner = _folder(name, fd)
                self._write_all_but_small_files(len(self._folders) - 1, inner)
            elif isinstance(node, File) and _is_small(node):
                self._put_off(number, name, node.size())
            else:
                _write_entry(node, fd, name, path, self._progress)

    def _put_off(self, number: int, name: str, size: int) -> None:
        if self._room <= 0:
            self._jobs.append([])
            self._room = JOB_SIZE
        job = self._jobs[-1]
        if not job or job[-1][0] != number:
            job.append((number, []))
        job[-1][1].append(name)
        self._room -= size + FILE_OVERHEAD

    def _write_small_files(self, job: list[Part]) -> int:
        sizes: list[int] = []
        for number, names in job:
            folder = self._folders[number]
            fd = self._opened(folder)
            for name in names:
                _write_entry(folder.node.lookup(name), fd, name, _below(folder.path, name), sizes.append)
        return sum(sizes)

    def _opened(self, folder: _Planned) -> Descriptor:
        return walk(self._top_fd, folder.names)


def _in_turn(work: Callable[[list[Part]], int], jobs: Iterable[list[Part]]) -> Generator[int]:
    yield from map(work, jobs)


def _make_folder(folder: _Planned, dir_fd: int, name: str) -> None:
    with _naming(folder.path):
        os.mkdir(name, 0o777 & folder.mask if folder.node.mode is None else 0o700, dir_fd=dir_fd)


def _write_entry(
    node: Content | None,
    dir_fd: int,
    name: str,
    path: str,
    progress: Progress,
    *,
    sync: bool = False,
    mask: int = ANY,
) -> None:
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


def _entries(folder: Directory, path: str) -> Iterator[tuple[str, Content, str]]:
    for name, node in folder.entries():
        if name in ("", ".", "..") or "/" in name or "\0" in name:
            raise Damaged(f"no file can have the name {name!r}")
        yield name, node, _below(path, name)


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


def _remove(dir_fd: int, name: str) -> None:
    """Unlike `shutil.rmtree`, it gets into folders whose restored mode keeps their owner out."""
    if _kind(dir_fd, name) != stat.S_IFDIR:
        os.unlink(name, dir_fd=dir_fd)
        return
    with suppress(PermissionError):
        os.chmod(name, 0o700, dir_fd=dir_fd)
    fd = _folder(name, dir_fd)
    for child in os.listdir(fd):
        _remove(fd, child)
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
