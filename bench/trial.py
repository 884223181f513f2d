"""One side of a row, run once; and rows, run in turn."""

import mmap
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench import mounts
from bench.data import Data
from bench.programs import Failed, check, contents, digest


@dataclass
class Trial:
    """What a side works with, and what it measured."""

    data: Data
    scratch: Path
    """An empty folder on the same disk as the data."""
    seconds: float = 0
    seconds_to_ready: float = 0
    seconds_to_listing: float = 0
    peak_memory: int = 0
    """Of the daemon or the command, if the side has one."""
    output_size: int = 0
    """Of the files that the work stores, by their lengths, if that is its point."""

    @contextmanager
    def timed(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    @contextmanager
    def on(self, mounting: AbstractContextManager[mounts.Mount]) -> Iterator[Path]:
        """The mount that is measured."""
        with mounting as mount:
            yield mount.path
            self.seconds_to_ready, self.seconds_to_listing = mount.seconds_to_ready, mount.seconds_to_listing
            self.peak_memory = mount.peak_memory()

    def read_through(self, path: Path, original: Path) -> None:
        """Times a long read, and checks it. The memory that its page cache will take is touched first.

        A virtual machine may hand free memory back to its host. The first touch of such a page can cost
        more than the work that is measured, and a small read, which finds pages just freed, is spared it.
        """
        mmap.mmap(-1, original.stat().st_size * 3 // 2, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()
        with self.timed():
            found = digest(contents(path))
        check(found, digest(contents(original)))


Side = Callable[[Trial], None]
"""Prepares, does the work under `timed`, and checks the result."""


@dataclass(frozen=True)
class Row:
    name: str
    work: str
    """With the sizes left for `Data.describe` to fill in."""
    peer: str
    ours: Side
    theirs: Side


Pair = tuple[Trial, Trial]


def warmed(path: Path) -> Path:
    """A file or a tree, in the page cache, with no writing left over to disturb a timing."""
    for file in filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]:
        for _ in contents(file):
            pass
    os.sync()
    return path


def in_turn(name: str, sides: dict[str, tuple[Side, Data]], runs: int, root: Path) -> list[Pair]:
    """Runs two sides, which take turns to go first."""
    pairs = []
    for number in range(runs):
        trials = {}
        for label in reversed(sides) if number % 2 else sides:
            side, data = sides[label]
            with tempfile.TemporaryDirectory(prefix="scratch-", dir=root) as scratch:
                trials[label] = Trial(data, Path(scratch))
                try:
                    side(trials[label])
                except (Failed, OSError) as error:
                    raise Failed(f"{name}, {label}: {error}") from error
        print(f"{name}:", ", ".join(f"{key} {trials[key].seconds:.3f} s" for key in sides), file=sys.stderr)
        first, second = (trials[label] for label in sides)
        pairs.append((first, second))
    return pairs
