"""Finds the tables at or below a mirrored folder, as the mount itself would show them."""

import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

from formats import Source
from formats.ntcf.many.finding import ReopenedFile
from formats.ntcf.many.members import Found
from formats.ntcf.store import Placed
from formats.remote.walking import is_left_out
from sixfs.text import counted
from sixfs.tree.mirror.entries import Stored, signature
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.mirror.versions import FileVersion
from sixfs.tree.nodes import Attributes, Refused, Stale
from sixfs.tree.views.tables import Choice, decoded

if TYPE_CHECKING:
    from sixfs.tree.mirror.folder import Folder


def tables_below(top: "Folder", expire: Callable[[], None], remark: Callable[[str], None]) -> Iterator[Found]:
    is_table, foreign, folders = Choice(top.mirror.depth), [], [("", top)]
    while folders:
        path, folder = folders.pop()
        with Placed(file=path):
            entries = _entries(folder, is_table)
        for claim, status, subfolder in entries:
            name = path + claim.stored
            if subfolder:
                folders.append((f"{name}/", subfolder))
            elif not claim.layers:
                foreign.append(name)
            else:
                open = partial(_opened, folder, claim, status, expire)
                yield Found(name, name, signature(status), open, status.st_mtime_ns)
    for text in is_table.remarks():
        remark(text)
    if foreign:
        remark(
            f"left out {counted(len(foreign), 'table')} such as {min(foreign)}, as plain files are foreign"
        )


def _entries(folder: "Folder", is_table: Choice) -> list[tuple[Claim, os.stat_result, "Folder | None"]]:
    """What goes meanwhile is passed over, and so is a sixfs mount."""
    found: list[tuple[Claim, os.stat_result, Folder | None]] = []
    try:
        with folder.opened() as fd, os.scandir(fd) as listing:
            for entry in listing:
                is_folder = entry.is_dir(follow_symlinks=False)
                if is_left_out(entry.name) or not (is_folder or entry.is_file(follow_symlinks=False)):
                    continue
                claim = folder.translator.claim(entry.name, stat.S_IFDIR if is_folder else stat.S_IFREG)
                if (
                    claim
                    and (is_folder or is_table(entry.name))
                    and (one := _entry(folder, fd, claim, is_folder))
                ):
                    found.append(one)
    except FileNotFoundError:
        return []
    return found


def _entry(
    folder: "Folder", fd: int, claim: Claim, is_folder: bool
) -> "tuple[Claim, os.stat_result, Folder | None] | None":
    try:
        if not is_folder:
            return claim, os.stat(claim.stored, dir_fd=fd, follow_symlinks=False), None
        with folder.mirror.lock:
            folder.mirror.loop_guard.avoid(fd, claim.stored)
            status = os.stat(claim.stored, dir_fd=fd, follow_symlinks=False)
            return claim, status, cast("Folder", folder.child(fd, claim, status))
    except (FileNotFoundError, Refused):
        return None


def _opened(folder: "Folder", claim: Claim, status: os.stat_result, expire: Callable[[], None]) -> Source:
    node, mirror = _TableEntry(folder.mirror, folder, claim, status), folder.mirror
    context = replace(mirror.context, warn=lambda message: mirror.problems.report(node.path, message))
    return decoded(_TableFile(node, expire), claim.layers, context, mirror.keyring)


class _TableEntry(Stored):
    """It is only a way to the file, and the kernel never hears of it."""

    def attributes(self) -> Attributes:
        return Attributes.of(self.status, self.status.st_mode, self.status.st_size)


class _TableFile:
    """Only the file that was read last stays open, and only for a moment."""

    is_on_disk = True

    def __init__(self, node: Stored, expire: Callable[[], None]) -> None:
        self.size = node.status.st_size
        self._node, self._version, self._expire = node, FileVersion(node, node.status), expire

    def __reduce__(self) -> tuple[object, ...]:
        """Another process gets the file's path, and what tells that it is still this file."""
        root = os.readlink(f"/proc/self/fd/{self._node.mirror.root_fd}")
        return ReopenedFile.of, (os.path.join(root, self._node.stored_path), self._node.status)

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            self._version.keep_open()
            return self._version.read_at(offset, length)
        except Stale:
            self._expire()
            raise
