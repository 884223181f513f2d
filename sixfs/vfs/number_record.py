"""Carries the inode numbers of renamed entries to the next mount, for a source that cannot hold them.

The record is a cache on this machine. Without it, those entries get other numbers, and nothing else is lost.
"""

import hashlib
import os
import struct
from contextlib import suppress
from itertools import starmap

from formats.storage.pending import created
from sixfs.paths import own_folder

_START = b"sixfs-inodes 1\n"
_PAIR = struct.Struct(">QQ")  # the natural number, and the kept one


class NumberRecord:
    def __init__(self, folder: str) -> None:
        """`folder` is the real path of the source, or of the folder that holds it."""
        name = hashlib.sha256(os.fsencode(folder)).hexdigest()[:32]
        self._path = own_folder("state") / "inodes" / name
        self.kept: dict[int, int] = {}
        with suppress(OSError, struct.error):
            if (content := self._path.read_bytes()).startswith(_START):
                self.kept = dict(_PAIR.iter_unpack(content.removeprefix(_START)))

    def replace(self, kept: dict[int, int]) -> None:
        if kept == self.kept:  # so a mount that only read does not undo what another has recorded
            return
        with suppress(OSError):
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with created(self._path, overwrite=True, mode=0o600) as file:
                file.writelines([_START, *starmap(_PAIR.pack, kept.items())])
