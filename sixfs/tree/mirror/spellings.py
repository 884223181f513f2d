"""Tells when two nodes stand for one entry, on a source that takes `a.txt` and `A.TXT` for the same name."""

import os

from formats.storage.capabilities import folded
from sixfs.tree.mirror.entries import Stored


def is_same_entry(one: Stored, other: Stored) -> bool:
    """Both paths lead somewhere. If their folders list only one spelling of each step, that is one place.

    Inode numbers cannot tell: exfat-fuse gives each spelling its own.
    """
    steps = []
    while one is not other:
        if not (one.home and other.home and one.is_on_disk and other.is_on_disk):
            return False
        if folded(one.name) != folded(other.name):
            return False
        if one.name != other.name:
            steps.append((one.home, folded(one.name)))
        one, other = one.home, other.home
    for folder, name in steps:
        with folder.opened() as fd:
            if sum(folded(listed) == name for listed in os.listdir(fd)) > 1:
                return False
    return True
