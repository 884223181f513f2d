"""Changing a .6cy archive through a mount, beside `zip` and beside packing it anew."""

import shutil
from functools import partial
from pathlib import Path

from bench import mounts
from bench.data import LARGE, REAL, Tree
from bench.programs import check, contents, digest, output_of, run
from bench.rows.sixcy import check_unpacked, pack
from bench.trial import Row, Trial, warmed

SMALL = b"A small file...\n" * 256


def add(trial: Trial) -> None:
    archive, small = _archive_and_small_file(trial, trial.data.big_uncompressed_sixcy())
    with trial.on(mounts.sixfs(archive, "--write")) as root, trial.timed():
        run("cp", small, root)
        run("sync", root)
    with mounts.sixfs(archive) as again:
        check((again.path / small.name).read_bytes(), SMALL)
        check(digest(contents(again.path / "big")), digest(contents(trial.data.big())))


def add_with_zip(trial: Trial) -> None:
    archive, small = _archive_and_small_file(trial, trial.data.big_uncompressed_zip())
    with trial.timed():
        run("zip", "-qj", archive, small)
    check(run("unzip", "-p", archive, small.name), SMALL)
    check(digest(output_of("unzip", "-p", archive, "big")), digest(contents(trial.data.big())))


def copy_in(tree: Tree, option: str, trial: Trial) -> None:
    archive, files = trial.scratch / "tree.6cy", warmed(trial.data.tree(tree))
    with trial.on(mounts.sixfs(archive, "--write")) as root, trial.timed():
        run("cp", option, f"{files}/.", root)
        run("sync", root)
    trial.output_size = archive.stat().st_size
    run("sixfs", "unpack", archive, "-o", trial.scratch / "tree")
    check_unpacked(tree, trial)


def _archive_and_small_file(trial: Trial, kept: Path) -> tuple[Path, Path]:
    (small := trial.scratch / "small.log").write_bytes(SMALL)
    return warmed(Path(shutil.copy(kept, trial.scratch))), small


ROWS = (
    Row("6cy-add", "add 4 KiB to a mounted .6cy of {big}, and sync", "zip", add, add_with_zip),
    *(
        Row(name, work, "`sixfs pack`", partial(copy_in, tree, option), partial(pack, tree))
        for name, work, tree, option in [
            ("6cy-copy-tree", "`cp -r` the tree into a new .6cy, and sync", REAL, "-r"),
            ("6cy-copy-all", "`cp -a` the tree into a new .6cy, and sync", REAL, "-a"),
            ("6cy-copy-large", "`cp -a` {large} larger logs into a new .6cy, and sync", LARGE, "-a"),
        ]
    ),
)
