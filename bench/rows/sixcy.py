""".6cy archives beside SquashFS, with zstd 3 and blocks of 1 MiB on both sides, and beside ratarmount."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import mounts
from bench.data import LISTED, REAL, SEARCHED, SQUASHFS_OPTIONS, Tree
from bench.mounts import Mounting
from bench.programs import check, measured, run
from bench.rows import searches
from bench.trial import Row, Trial, warmed

SQUASHFUSE = "squashfuse_ll"


def big_in_sixfs(trial: Trial) -> Mounting:
    return mounts.sixfs(warmed(trial.data.big_sixcy()))


def big_in_squashfuse(trial: Trial) -> Mounting:
    return mounts.peer(SQUASHFUSE, "-f", warmed(trial.data.big_squashfs()))


def tree_in_sixfs(trial: Trial, tree: Tree, *, solid: bool = False) -> Mounting:
    return mounts.sixfs(warmed(trial.data.sixcy(tree, solid=solid)))


def tree_in_squashfuse(trial: Trial, tree: Tree) -> Mounting:
    return mounts.peer(SQUASHFUSE, "-f", warmed(trial.data.squashfs(tree)))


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


def search(
    walk: Callable[[Trial, Path, Path], None],
    tree: Tree,
    mounting: Callable[[Trial, Tree], Mounting],
    trial: Trial,
) -> None:
    with trial.on(mounting(trial, tree)) as root:
        walk(trial, root, trial.data.tree(tree))


def pack(tree: Tree, trial: Trial) -> None:
    archive = trial.scratch / "tree.6cy"
    _make(trial, archive, "sixfs", "pack", warmed(trial.data.tree(tree)), "-o", archive)
    run("sixfs", "unpack", archive, "-o", trial.scratch / "tree")
    check_unpacked(tree, trial)


def pack_squashfs(trial: Trial) -> None:
    archive = trial.scratch / "tree.squashfs"
    _make(trial, archive, "mksquashfs", warmed(trial.data.tree(REAL)), archive, *SQUASHFS_OPTIONS)
    run("unsquashfs", "-d", trial.scratch / "tree", archive)
    check_unpacked(REAL, trial)


def unpack(trial: Trial) -> None:
    archive = warmed(trial.data.sixcy(REAL))
    trial.seconds, trial.peak_memory = measured("sixfs", "unpack", archive, "-o", trial.scratch / "tree")
    check_unpacked(REAL, trial)


def unpack_squashfs(trial: Trial) -> None:
    archive = warmed(trial.data.squashfs(REAL))
    trial.seconds, trial.peak_memory = measured(
        "unsquashfs", "-q", "-n", "-d", trial.scratch / "tree", archive
    )
    check_unpacked(REAL, trial)


def _make(trial: Trial, archive: Path, *command: object) -> None:
    trial.seconds, trial.peak_memory = measured(*command)
    trial.output_size = archive.stat().st_size


def check_unpacked(tree: Tree, trial: Trial) -> None:
    run("diff", "-rq", trial.scratch / "tree", trial.data.tree(tree))


def _names_and_sizes(listing: bytes) -> list[tuple[bytes, bytes]]:
    files = (line.split() for line in listing.splitlines() if line.startswith(b"-"))
    return sorted((words[-1], words[4]) for words in files)


ROWS = (
    *(
        Row(
            f"6cy-tree-{name}",
            f"the tree in a .6cy: {work}",
            SQUASHFUSE,
            partial(search, walk, REAL, tree_in_sixfs),
            partial(search, walk, REAL, tree_in_squashfuse),
        )
        for name, work, walk in searches.WALKS
    ),
    Row(
        "6cy-zip",
        "the tree in a .6cy: `grep -r`",
        "ratarmount on a zip",
        partial(search, searches.grep, REAL, tree_in_sixfs),
        partial(search, searches.grep, REAL, tree_in_ratarmount),
    ),
    Row("6cy-tree-pack", "`pack` the tree", "mksquashfs", partial(pack, REAL), pack_squashfs),
    Row("6cy-tree-unpack", "`unpack` the tree", "unsquashfs", unpack, unpack_squashfs),
    Row(
        "6cy-read",
        "read a {big} member of a .6cy",
        SQUASHFUSE,
        partial(read, big_in_sixfs),
        partial(read, big_in_squashfuse),
    ),
    Row(
        "6cy-list",
        "mount and `ls -lR` {listed} members",
        SQUASHFUSE,
        partial(mount_and_list, tree_in_sixfs),
        partial(mount_and_list, tree_in_squashfuse),
    ),
    *(
        Row(
            name,
            work,
            SQUASHFUSE,
            partial(search, searches.grep, SEARCHED, partial(tree_in_sixfs, solid=solid)),
            partial(search, searches.grep, SEARCHED, tree_in_squashfuse),
        )
        for name, work, solid in [
            ("6cy-grep", "`grep -r` over {searched} small logs in a .6cy", False),
            ("6cy-grep-solid", "`grep -r` over {searched} small logs in a solid .6cy", True),
        ]
    ),
)
