"""File names that fit in a folder, and the numbered names that settle a collision."""

import os

NAME_MAX = 255
STATUS_NAME = ".sixfs-status"
"""A mount reports its status under this name in its root, and no member of an archive may speak for it."""


def fitted(name: str, mark: str = "", limit: int = NAME_MAX) -> str:
    """`name` with `mark` before its extension, and its stem cut so that all fits in `limit` bytes."""
    stem, extension = os.path.splitext(name)
    if len(os.fsencode(extension)) > limit // 2:
        stem, extension = name, ""
    room = limit - len(os.fsencode(mark + extension))
    stem = stem[:room]
    while len(os.fsencode(stem)) > room:
        stem = stem[:-1]
    return stem + mark + extension


def numbered(name: str, number: int) -> str:
    """Return `x (2).txt` for `x.txt` and 2: the name of the second entry that wants `x.txt`."""
    return fitted(name, f" ({number})")
