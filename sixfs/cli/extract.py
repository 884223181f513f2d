"""Writes the content of a container to disk, for `sixfs unpack`.

Every step names one entry of an open folder and follows no symlink, so nothing can land outside the target.
"""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats import Damaged, FormatError
from formats.source import Progress, chunks
from formats.storage.syscalls import RENAME_NOREPLACE, if_allowed, parent_of, rename, sync_filesystem
from sixfs.tree.views.content import Content, Directory, File, Symlink

RESTORED_BITS = 0o1777
"""Not setuid or setgid: an archive must not hand out the rights of whoever unpacks it."""


def total_size(root: Directory) -> int:
    """What the progress of `extract` adds up to."""
    return sum(
        total_size(node) if isinstance(node, Directory) else node.size() if isinstance(node, File) else 0
        for _, node in root.entries()
    )


def extract(root: Directory, target: str, *, overwrite: bool, progress: Progress) -> None:
    """Write `root` as the folder `target`, which appears only once it is whole.

    If `target` is a folder already, it gains the entries of `root`, each once it is whole. Only with
    `overwrite` are folders merged and files replaced, and a folder is never replaced.
    """
    extraction = _Extraction(overwrite, progress)
    if os.path.isdir(target):
        with _folder(os.path.realpath(target)) as fd:
            extraction.check(root, fd, "")
            extraction.merge(root, fd, "")
    elif os.path.lexists(os.path.normpath(target)):
        raise NotADirectoryError(errno.ENOTDIR, "exists, and is not a folder", target)
    else:
        with parent_of(target.rstrip("/")) as (dir_fd, name):
            extraction.place(root, dir_fd, name, "")


class _Extraction:
    """`path` is always the node's path below the root, for messages."""

    def __init__(self, overwrite: bool, progress: Progress) -> None:
        self._overwrite = overwrite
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
                with _folder(name, fd) as inner:
                    self.check(node, inner, below)

    def merge(self, folder: Directory, fd: int, path: str) -> None:
        for name, node, below in _entries(folder, path):
            if isinstance(node, Directory) and self._overwrite and _kind(fd, name) == stat.S_IFDIR:
                with _folder(name, fd) as inner:
                    with if_allowed():  # an earlier unpack may have left it read-only
                        mode = stat.S_IMODE(os.fstat(inner).st_mode)
                        os.fchmod(inner, mode if node.mode is None else mode | stat.S_IRWXU)
                    self.merge(node, inner, below)
                    _restore(node, inner)
            else:
                self.place(node, fd, name, below)

    def place(self, node: Content, dir_fd: int, name: str, path: str) -> None:
        hidden = f".sixfs-{secrets.token_hex(8)}.unpacking"  # a mount keeps the suffix .tmp to itself
        try:
            self._write(node, dir_fd, hidden, path, sync=True)
            rename(dir_fd, hidden, dir_fd, name, 0 if self._overwrite else RENAME_NOREPLACE)
        except BaseException:
            with suppress(OSError):
                _remove(dir_fd, hidden)
            raise

    def _write(self, node: Content, dir_fd: int, name: str, path: str, *, sync: bool = False) -> None:
        """Write an entry. If it has a mode, only its owner can reach it until that mode is set."""
        if isinstance(node, Directory):
            with _naming(path):
                os.mkdir(name, 0o777 if node.mode is None else 0o700, dir_fd=dir_fd)
            with _folder(name, dir_fd) as fd:
                for child_name, child, below in _entries(node, path):
                    self._write(child, fd, child_name, below)
                _restore(node, fd)
                if sync:
                    sync_filesystem(fd)
        elif isinstance(node, Symlink):
            with _naming(path):
                os.symlink(node.target, name, dir_fd=dir_fd)
                if node.mtime_ns is not None:
                    os.utime(name, ns=(node.mtime_ns, node.mtime_ns), dir_fd=dir_fd, follow_symlinks=False)
        elif isinstance(node, File):
            with _naming(path):
                self._write_file(node, dir_fd, name, sync=sync)

    def _write_file(self, file: File, dir_fd: int, name: str, *, sync: bool) -> None:
        content = file.open()
        mode = 0o666 if file.mode is None else 0o600
        fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode, dir_fd=dir_fd)
        with open(fd, "wb") as stream:
            for chunk in chunks(content):
                stream.write(chunk)
                self._progress(len(chunk))
            stream.flush()
            _restore(file, fd)
            if sync:
                os.fsync(fd)


def _entries(folder: Directory, path: str) -> Iterator[tuple[str, Content, str]]:
    for name, node in folder.entries():
        if name in ("", ".", "..") or "/" in name or "\0" in name:
            raise Damaged(f"no file can have the name {name!r}")
        yield name, node, os.path.join(path, name)


def _restore(node: Content, fd: int) -> None:
    if node.mtime_ns is not None:
        with if_allowed():
            os.utime(fd, ns=(node.mtime_ns, node.mtime_ns))
    if node.mode is not None:
        with if_allowed():  # FAT has no modes
            os.fchmod(fd, node.mode & RESTORED_BITS)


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
    with _folder(name, dir_fd) as fd:
        for child in os.listdir(fd):
            _remove(fd, child)
    os.rmdir(name, dir_fd=dir_fd)


def _in_the_way(message: str) -> OSError:
    return OSError(errno.ENOTEMPTY, message)


@contextmanager
def _folder(name: str, dir_fd: int | None = None) -> Iterator[int]:
    fd = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=dir_fd)
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """Say which entry failed."""
    prefix = f"{path}: " if path else ""
    try:
        yield
    except FormatError as error:
        raise type(error)(f"{prefix}{error}") from error
    except FileExistsError as error:
        raise _in_the_way(f"{prefix}this filesystem takes its name for another entry's") from error
    except OSError as error:
        raise OSError(error.errno, f"{prefix}{error.strerror}") from error
