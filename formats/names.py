"""File names that fit in a folder, and the numbered names that settle a collision."""

import os
from collections.abc import Container, Iterable
from typing import TypeVar

T = TypeVar("T")

NAME_MAX = 255
LONGEST_NUMBER = 10**7
STATUS_NAME = ".sixfs-status"
"""A mount reports its status under this name in its root, and no member of an archive may speak for it."""

_NO_NAMES = {"": "%2F", ".": "%2E", "..": "%2E%2E"}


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


def spelled(name: str) -> str:
    """Return one part of an archive's or a server's path, as a folder can hold it."""
    name = _NO_NAMES.get(name) or name.replace("\0", "%00").replace("/", "%2F")
    return name if len(name) <= NAME_MAX // 4 else fitted(name)


class Numbering:
    """Finds free numbered names without trying the same numbers again."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, str], int] = {}

    def free(self, name: str, folder: Container[str]) -> str:
        key = id(folder), numbered(name, LONGEST_NUMBER)  # long names that are cut to one stem count together
        number = self._last.get(key, 1) + 1
        while (free := numbered(name, number)) in folder:
            number += 1
        self._last[key] = number
        return free


def named_apart(wanted: Iterable[tuple[str, T]]) -> dict[str, T]:
    """The first to want a name gets it, and each of the others a numbered one that nobody wants."""
    named, others, numbering = dict[str, T](), [], Numbering()
    for name, value in wanted:
        if name in named:
            others.append((name, value))
        else:
            named[name] = value
    for name, value in others:
        named[numbering.free(name, named)] = value
    return named
