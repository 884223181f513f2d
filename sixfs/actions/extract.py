"""Writes the content of a container to disk, for `sixfs unpack`.

Every step names one entry of an open folder and follows no symlink, so nothing can land outside the target.
"""

import errno
import os
import secrets
import stat
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field

from formats import Damaged, Source
from formats.paths import Descriptor, reachable
from formats.source import Progress
from formats.storage.modes import ANY, as_open_as, as_open_as_replaced
from formats.storage.syscalls import (
    RENAME_NOREPLACE,
    if_allowed,
    parent_of,
    rename,
    sync_filesystem,
)
from formats.walking import visit, walk
from sixfs.actions.restoring import (
    Item,
    Lost,
    in_the_way,
    is_small,
    make_folder,
    open_folder,
    restore,
    write_entry,
)
from sixfs.actions.workers import WORKERS, in_processes
from sixfs.stores.disk import descriptors
from sixfs.views.content import Content, Directory, File

JOB_SIZE = 4 << 20
FILE_OVERHEAD = 16 << 10
"""To make a file takes about as long as to write this many bytes."""
FEW_JOBS = 4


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
    lost: list[Lost] | None = None,
) -> None:
    """Write `root` as the folder `target`, which appears only once it is whole.

    If `target` is a folder already, it gains the entries of `root`, each once it is whole. Only with
    `overwrite` are folders merged and files replaced, and a folder is never replaced. A connection to a
    server does not outlast a fork, so its files are written without `may_fork`. `mask` limits the mode of
    an entry that has none of its own. No entry is more open than one that it replaces. `check_replaced` is
    given each such file's path and new content before anything is written, and may refuse. With a list for
    them, files that cannot be read are `lost`, and the others are written.
    """
    extraction = _Extraction(target, overwrite, progress, may_fork, mask, check_replaced, lost)
    if os.path.isdir(reachable(target)):
        fd = open_folder(os.path.realpath(target))
        visit(_items(root, fd, ""), extraction.check)
        visit(_items(root, fd, ""), extraction.merge)
    elif os.path.lexists(reachable(os.path.normpath(target))):
        raise NotADirectoryError(errno.ENOTDIR, "exists, and is not a folder", target)
    else:
        with parent_of(target.rstrip("/")) as (dir_fd, name):
            extraction.place(Item(root, dir_fd, name, ""))


@dataclass(frozen=True)
class _Extraction:
    target: str
    overwrite: bool
    progress: Progress
    may_fork: bool
    mask: int
    check_replaced: Callable[[str, Source], None]
    lost: list[Lost] | None
    first_names: dict[Hashable, str] = field(default_factory=dict)
    """The path at which each file with several names is written."""

    def is_further_name(self, item: Item) -> bool:
        return (inode := item.node.inode) is not None and self.first_names.setdefault(
            inode, item.path
        ) != item.path

    def link(
        self, item: Item, folder_at: Callable[[str], int | None] = lambda path: None, mask: int = ANY
    ) -> bool:
        """`folder_at` knows the folders that have no names yet. Where links fail, it is a copy."""
        folder, _, name = self.first_names[item.node.inode].rpartition("/")
        with suppress(OSError):
            fd = folder_at(folder) or descriptors.walk(
                open_folder(os.path.realpath(self.target)), _parts(folder)
            )
            os.link(name, item.name, src_dir_fd=fd, dst_dir_fd=item.dir_fd, follow_symlinks=False)
            return True
        return write_entry(item, self.progress, self.lost, sync=True, mask=mask)

    def check(self, item: Item) -> Iterator[Item]:
        """Fail before anything is written if something is in the way."""
        node, dir_fd, name, path = item
        if (kind := _kind(dir_fd, name)) is None:
            return
        if not self.overwrite:
            raise in_the_way(f"already holds {path}; choose another folder, or replace it with --force")
        if isinstance(node, Directory) != (kind == stat.S_IFDIR):
            raise in_the_way(f"{path} is a folder on one side only; move it out of the way")
        if isinstance(node, Directory):
            yield from _items(node, open_folder(name, dir_fd), path)
        elif isinstance(node, File) and kind == stat.S_IFREG:
            self.check_replaced(os.path.join(self.target, path), node.open_lightly())

    def merge(self, item: Item) -> Iterator[Item]:
        node, dir_fd, name, path = item
        if not (isinstance(node, Directory) and self.overwrite and _kind(dir_fd, name) == stat.S_IFDIR):
            self.place(item)
            return
        fd = open_folder(name, dir_fd)
        mask = as_open_as(fd, status := os.fstat(fd), status.st_gid)
        with if_allowed():  # an earlier unpack may have left it read-only
            mode = stat.S_IMODE(status.st_mode)
            os.fchmod(fd, mode if node.mode is None else mode | stat.S_IRWXU)
        yield from _items(node, fd, path)
        restore(node, fd, mask)

    def place(self, item: Item) -> None:
        node, dir_fd, name, _ = item
        hidden = item._replace(name=f".sixfs-{secrets.token_hex(8)}.unpacking")  # .tmp is a mount's own
        mask = self.mask if node.mode is None else ANY
        if _kind(dir_fd, name) == stat.S_IFREG:
            mask &= as_open_as_replaced(dir_fd, name)
        try:
            if isinstance(node, Directory):
                _NewTree(node, hidden, self, mask).write()
            elif self.is_further_name(item):
                if not self.link(hidden, mask=mask):
                    return
            elif not write_entry(hidden, self.progress, self.lost, sync=True, mask=mask):
                return
            rename(dir_fd, hidden.name, dir_fd, name, 0 if self.overwrite else RENAME_NOREPLACE)
        except BaseException:
            with suppress(OSError):
                visit([(dir_fd, hidden.name)], _remove)
            raise


Part = tuple[str, list[str]]
"""A folder's path, and the names of some of its files."""
_Written = tuple[int, list[Lost]]


class _NewTree:
    """A new folder with all that is in it. Only its owner can reach an entry until its mode is set."""

    def __init__(self, top: Directory, item: Item, extraction: _Extraction, mask: int) -> None:
        self._top_path, self._top_fd, self._extraction = item.path, make_folder(item, mask), extraction
        self._folders = {item.path: top}
        self._jobs: list[list[Part]] = []  # the small files, in runs of about JOB_SIZE
        self._links: list[tuple[Content, str]] = []
        self._room = 0

    def write(self) -> None:
        top, extraction = self._folders[self._top_path], self._extraction
        visit(_items(top, self._top_fd, self._top_path), self._write_unless_small)
        is_worth_it = extraction.may_fork and len(self._jobs) > FEW_JOBS and WORKERS > 1
        if is_worth_it:
            top.unlock()  # or each worker would ask for the passphrase
        results = (in_processes if is_worth_it else _in_turn)(self._write_small_files, self._jobs)
        with closing(results):
            for size, lost in results:
                extraction.progress(size)
                if extraction.lost is not None:
                    extraction.lost.extend(lost)
        for node, path in self._links:
            folder, _, name = path.rpartition("/")
            item = Item(node, self._opened(folder), name, path)
            extraction.link(item, lambda path: self._opened(path) if path in self._folders else None)
        for path, node in reversed(self._folders.items()):
            restore(node, self._opened(path))
        sync_filesystem(self._top_fd)

    def _write_unless_small(self, item: Item) -> Iterable[Item]:
        node, _, name, path = item
        if isinstance(node, Directory):
            self._folders[path] = node
            return _items(node, make_folder(item), path)
        if self._extraction.is_further_name(item):
            self._links.append((node, path))
        elif isinstance(node, File) and is_small(node):
            self._put_off(path.rpartition("/")[0], name, node.size())
        else:
            write_entry(item, self._extraction.progress, self._extraction.lost)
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

    def _write_small_files(self, job: list[Part]) -> _Written:
        sizes, lost = list[int](), list[Lost]()
        for path, names in job:
            folder, fd = self._folders[path], self._opened(path)
            for name in names:
                if file := folder.lookup(name):
                    item = Item(file, fd, name, _below(path, name))
                    write_entry(item, sizes.append, None if self._extraction.lost is None else lost)
        return sum(sizes), lost

    def _opened(self, path: str) -> Descriptor:
        return descriptors.walk(self._top_fd, _parts(path[len(self._top_path) :]))


def _in_turn(work: Callable[[list[Part]], _Written], jobs: Iterable[list[Part]]) -> Generator[_Written]:
    yield from map(work, jobs)


def _parts(path: str) -> list[str]:
    return list(filter(None, path.split("/")))


def _below(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name


def _items(folder: Directory, fd: int, path: str) -> Iterator[Item]:
    for name, node in folder.entries():
        if name in ("", ".", "..") or "/" in name or "\0" in name:
            raise Damaged(f"no file can have the name {name!r}")
        yield Item(node, fd, name, _below(path, name))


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
    fd = open_folder(name, dir_fd)
    yield from [(fd, child) for child in os.listdir(fd)]
    os.rmdir(name, dir_fd=dir_fd)
