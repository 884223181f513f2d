"""The key of an entry on a filesystem with true inodes, from which it gets its inode number.

It comes from the file's handle. A save may put another file in its place, which then gets a note with the
number that it is to keep.
"""

import os
import stat
import struct
from typing import NamedTuple

from formats.storage.capabilities import Capabilities
from formats.storage.identity import identity, read_note, write_note
from formats.storage.links import links_of
from sixfs.vfs.entries import Entry
from sixfs.vfs.numbering import derived, in_range

_NOTE = struct.Struct(">QQ")  # the natural number, so that a copy of the note is void, and the kept one


class Volume(NamedTuple):
    """One of the filesystems that the source spans. Each folder's `ref` is the one that holds its entries."""

    top: Entry
    device: int
    capabilities: Capabilities


def key_of(volume: Volume, status: os.stat_result, fd: int, name: str = "") -> int:
    """The entry is `name` in the folder `fd`. With no `name`, `fd` is the file itself."""
    natural = _natural(volume, status, fd, name)
    if natural and stat.S_ISREG(status.st_mode):
        note = read_note(fd, name)
        if len(note) == _NOTE.size and _NOTE.unpack(note)[0] == natural:
            return in_range(_NOTE.unpack(note)[1])
    return natural


def noted_key(volume: Volume, status: os.stat_result, fd: int, number: int) -> int:
    """Return the key of the file `fd`, which is `number` if a note could be left that says so."""
    natural = _natural(volume, status, fd, "")
    return number if natural not in (0, number) and write_note(fd, _NOTE.pack(natural, number)) else natural


def _natural(volume: Volume, status: os.stat_result, fd: int, name: str) -> int:
    """The names of a file that only a backup tool has linked are separate entries, so they go by name."""
    is_folder = stat.S_ISDIR(status.st_mode)
    goes_by_name = (
        status.st_dev != volume.device
        if is_folder
        else status.st_nlink > 1 and links_of(status, fd, name) == 1
    )
    if goes_by_name or not volume.capabilities.has_true_inodes:
        return 0
    return derived(volume.top.number, b"/" + identity(fd, name, status))
