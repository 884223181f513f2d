"""Choosing a mount point, making it, and clearing it away again."""

import hashlib
import itertools
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from formats.names import fitted
from formats.paths import SEARCHABLE
from formats.source import Closing
from sixfs.errors import Failure, about
from sixfs.fuse import control
from sixfs.views.kinds import kind_by_name

OUR_MODE = 0o1700
"""Marks a folder as made by sixfs, so that it can be removed even after its daemon was killed."""

_LINKED = re.compile(r"(/.*/sixfs-[0-9a-f]{12})/[^/]+", re.DOTALL)
"""A mount point that a symlink stands for. The folder above it has that symlink's path in `_LINK`."""
_LINK = ".link"


def named(path: str) -> str:
    """Return the real path of the folder that the user named, made if need be."""
    with about(path):
        if control.mount_at(path):
            raise Failure(f"{path}: something is mounted there already; see 'sixfs status'")
        if not os.path.isdir(path):
            if os.path.lexists(path):
                raise Failure(f"{path}: not a folder, so nothing can be mounted there")
            os.mkdir(path, OUR_MODE)
    return os.path.realpath(path)


def default(source: str, folder: str, away_in: str | None = None) -> str:
    """Make a mount point in `folder`, named after the source, and return its real path.

    With `away_in`, it lies in that folder instead, and `folder` gets a symlink, which git and sync tools
    do not follow.
    """
    take = partial(_take_linked, source, away_in) if away_in else _take
    with about(source):
        try:
            return _first_free(source, folder, take)
        except OSError:  # a disc, someone else's folder, or one that holds no symlinks
            return _first_free(source, os.path.expanduser("~"), take)


def clear_dead(path: str) -> None:
    mount = control.mount_at(path)
    with suppress(PermissionError):  # another user's
        if mount and mount.report() is None:
            control.detach(mount.mountpoint, lazily=True)


def tidy(mountpoint: str) -> None:
    """Remove it if sixfs made it, with the symlink that stands for it."""
    with suppress(OSError):
        if _is_ours(mountpoint):
            os.rmdir(mountpoint)
        if (linked := _LINKED.fullmatch(mountpoint)) and not os.path.lexists(mountpoint):
            record = Path(linked[1], _LINK)
            with suppress(OSError):
                if os.readlink(link := record.read_bytes()) == os.fsencode(mountpoint):
                    os.unlink(link)
            record.unlink()
            record.parent.rmdir()


class Underlay(Closing):
    """The folder under a mount. An editor that saves once the mount has gone must not write there."""

    def __init__(self, mountpoint: str) -> None:
        fd = os.open(mountpoint, SEARCHABLE)
        self._resources.callback(os.close, fd)
        self._path, self._mode = f"/proc/self/fd/{fd}", stat.S_IMODE(os.fstat(fd).st_mode)
        self._set_mode(self._mode | stat.S_IRWXU)  # fusermount3 mounts only where the user may write
        self._barred = 0o333  # a file in it could be written, whatever the folder's write bits
        with suppress(OSError):
            self._barred = 0o333 if os.listdir(self._path) else 0o222

    def protect(self) -> None:
        self._set_mode(self._mode & ~self._barred)

    def restore(self) -> None:
        self._set_mode(self._mode)

    def _set_mode(self, mode: int) -> None:
        with suppress(OSError):  # another user's, or on a disk with no modes
            os.chmod(self._path, mode)


def _first_free(source: str, folder: str, take: Callable[[str], str | None]) -> str:
    name = os.path.basename(source)
    kind = None if os.path.isdir(source) else kind_by_name(name)
    stem = name[: -len(kind.suffix)] if kind else fitted(name or "root", "-mount")
    names = (fitted(stem, f" ({number})" * (number > 1)) for number in itertools.count(1))
    return next(filter(None, (take(os.path.join(os.path.realpath(folder), one)) for one in names)))


def _take(path: str) -> str | None:
    if not _vacate(path):
        return None
    with suppress(FileExistsError):
        os.mkdir(path, OUR_MODE)
        return path
    return None


def _take_linked(source: str, away_in: str, link: str) -> str | None:
    """The same source gets the same path again, so an editor that has followed the symlink can still save."""
    digest = hashlib.sha256(os.fsencode(f"{os.getuid()}\0{source}\0{link}")).hexdigest()
    above = os.path.join(os.path.realpath(away_in), f"sixfs-{digest[:12]}")
    mountpoint = os.path.join(above, os.path.basename(link).lstrip(".") or "mount")
    if not (_vacate(link) and _vacate(mountpoint)):
        return None
    try:
        os.mkdir(above, 0o711)
    except FileExistsError:  # in /tmp, it may be another user's
        return None
    try:
        Path(above, _LINK).write_bytes(os.fsencode(link))
        os.mkdir(mountpoint, OUR_MODE)
        os.symlink(mountpoint, link)
    except OSError as error:
        tidy(mountpoint)
        if isinstance(error, FileExistsError):
            return None
        with suppress(OSError):  # exfat-fuse and rclone make a plain file, and then fail
            os.unlink(link)
        raise
    return mountpoint


def _vacate(path: str) -> bool:
    """Clear away what a dead mount or a power cut has left at the path, and return whether it is free."""
    is_link = os.path.islink(path) and _LINKED.fullmatch(os.readlink(path))
    mountpoint = os.readlink(path) if is_link else path
    clear_dead(mountpoint)
    if control.mount_at(mountpoint):
        return False
    tidy(mountpoint)
    if is_link and not os.path.lexists(mountpoint):
        Path(path).unlink(missing_ok=True)
    return not os.path.lexists(path)


def _is_ours(path: str) -> bool:
    """It lacks its write bit if it has been an `Underlay`."""
    with suppress(FileNotFoundError):
        return os.lstat(path).st_mode & ~stat.S_ISGID | stat.S_IWUSR == stat.S_IFDIR | OUR_MODE
    return False
