"""Walks through a mounted tree, each checked against the same walk through the original."""

import time
from pathlib import Path

from bench.programs import check, run
from bench.trial import Trial

PAUSE = 2
"""By then the kernel has to ask for every name again, but still has the content."""


def find(trial: Trial, root: Path, original: Path) -> None:
    def names_and_sizes(listing: bytes) -> list[tuple[bytes, bytes]]:
        lines = (line.split(maxsplit=10) for line in listing.splitlines())
        return sorted((words[10], words[6]) for words in lines if words[2].startswith(b"-"))

    with trial.timed():
        listing = run("find", "-ls", cwd=root)
    check(names_and_sizes(listing), names_and_sizes(run("find", "-ls", cwd=original)))


def grep(trial: Trial, root: Path, original: Path) -> None:
    with trial.timed():
        found = _grep(root)
    check(sorted(found.splitlines()), sorted(_grep(original).splitlines()))


def grep_again(trial: Trial, root: Path, original: Path) -> None:
    _grep(root)
    time.sleep(PAUSE)
    grep(trial, root, original)


def _grep(folder: Path) -> bytes:
    """With -a, a binary file too is read to its end."""
    return run("grep", "-ra", "ERROR", cwd=folder)


WALKS = (
    ("find", "`find -ls`", find),
    ("grep", "`grep -r`", grep),
    ("regrep", f"`grep -r` again, {PAUSE} s later", grep_again),
)
