"""A deep tree of real files, copied from this machine: C headers, shared data and Python packages."""

import os
import shutil
import stat
import sysconfig
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sixfs.views.kinds import kind_by_name

LARGEST_FILE = 1 << 20
"""Large files have rows of their own."""
SOURCES = {
    "system/usr/include": "/usr/include",
    "system/usr/local/lib/python3/site-packages": sysconfig.get_path("purelib"),
    "system/usr/share": "/usr/share",
}


class Shape(NamedTuple):
    files: int
    size: int
    depth: float
    """The mean number of folders above a file."""


def copy_to(root: Path, files: int) -> None:
    """Each source gives its share in the order of its names, and the next makes up for one that has less."""
    for number, (place, source) in enumerate(SOURCES.items()):
        for path in islice(_files(Path(source)), files // (len(SOURCES) - number)):
            copy = root / place / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, copy)
            files -= 1


def shape_of(root: Path) -> Shape:
    files = [path for path in root.rglob("*") if path.is_file()]
    depths = [len(path.relative_to(root).parts) - 1 for path in files]
    return Shape(len(files), sum(path.stat().st_size for path in files), sum(depths) / len(files))


def _files(top: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(top):
        folders.sort()
        for path in (Path(folder, name) for name in sorted(names) if not kind_by_name(name)):
            status = path.lstat()
            if stat.S_ISREG(status.st_mode) and status.st_size <= LARGEST_FILE and os.access(path, os.R_OK):
                yield path
