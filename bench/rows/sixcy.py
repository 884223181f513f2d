""".6cy archives beside squashfuse and ratarmount."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from bench import mounts
from bench.data import LISTED, SEARCHED, Tree
from bench.programs import check, run
from bench.trial import Row, Trial, warmed

Mounting = AbstractContextManager[mounts.Mount]


def big_in_sixfs(trial: Trial) -> Mounting:
    return mounts.sixfs(warmed(trial.data.big_sixcy()))


def big_in_squashfuse(trial: Trial) -> Mounting:
    return mounts.peer("squashfuse", "-f", warmed(trial.data.big_squashfs()))


def tree_in_sixfs(trial: Trial, tree: Tree, *, solid: bool = False) -> Mounting:
    return mounts.sixfs(warmed(trial.data.sixcy(tree, solid=solid)))


def tree_in_ratarmount(trial: Trial, tree: Tree) -> Mounting:
    """A first mount: the index is made anew."""
    return mounts.peer(
        "ratarmount", "-f", "--index-file", trial.scratch / "index", warmed(trial.data.zip(tree))
    )


def read(mounting: Callable[[Trial], Mounting], trial: Trial) -> None:
    with trial.on(mounting(trial)) as root:
        trial.read_through(root / "big", trial.data.big())


def mount_and_list(mounting: Callable[[Trial, Tree], Mounting], trial: Trial) -> None:
    with trial.on(mounting(trial, LISTED)) as root, trial.timed():
        listing = run("ls", "-lR", cwd=root)
    trial.seconds += trial.seconds_to_listing
    check(_names_and_sizes(listing), _names_and_sizes(run("ls", "-lR", cwd=trial.data.tree(LISTED))))


def search(mounting: Callable[[Trial, Tree], Mounting], trial: Trial) -> None:
    def grep(folder: Path) -> bytes:
        return run("grep", "-r", "ERROR", cwd=folder)

    with trial.on(mounting(trial, SEARCHED)) as root, trial.timed():
        found = grep(root)
    check(sorted(found.splitlines()), sorted(grep(trial.data.tree(SEARCHED)).splitlines()))


def _names_and_sizes(listing: bytes) -> list[tuple[bytes, bytes]]:
    files = (line.split() for line in listing.splitlines() if line.startswith(b"-"))
    return sorted((words[-1], words[4]) for words in files)


ROWS = (
    Row(
        "6cy-read",
        "read a {big} member of a zstd .6cy",
        "squashfuse, zstd 3, 1 MiB blocks",
        partial(read, big_in_sixfs),
        partial(read, big_in_squashfuse),
        must=1,
        aim=1.5,
    ),
    Row(
        "6cy-list",
        "mount and `ls -lR` {listed} members",
        "ratarmount, first mount of a zip",
        partial(mount_and_list, tree_in_sixfs),
        partial(mount_and_list, tree_in_ratarmount),
        must=2,
        aim=4,
    ),
    *(
        Row(
            name,
            work,
            "ratarmount on a zip",
            partial(search, partial(tree_in_sixfs, solid=solid)),
            partial(search, tree_in_ratarmount),
            must=1.5,
            aim=3,
        )
        for name, work, solid in [
            ("6cy-grep", "`grep -r` over {searched} small members", False),
            ("6cy-grep-solid", "`grep -r` over {searched} small members, solid", True),
        ]
    ),
)
