"""A large SAFE file beside gocryptfs and age. The mount is of a folder, so unlocking is timed too."""

import os
import random
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.data import MIB, Data
from bench.programs import check, contents, digest, output_of, run, shell
from bench.rows.folders import GOCRYPTFS, PLAIN, Filesystem
from bench.trial import Row, Side, Trial, warmed

PAGE = 4096
PATCH = b"changed\n" * (PAGE // 8)


def read(filesystem: Filesystem, trial: Trial) -> None:
    with trial.on(filesystem.mount(trial.data, warmed(_with_big_file(filesystem, trial.data)))) as root:
        trial.read_through(root / "big", trial.data.big())


def write(write_size: int, filesystem: Filesystem, trial: Trial) -> None:
    big = warmed(trial.data.big())
    with trial.on(filesystem.mount(trial.data, trial.scratch)) as root, trial.timed():
        run("dd", f"if={big}", f"of={root}/big", f"bs={write_size}", "conv=fsync")
    with filesystem.mount(trial.data, trial.scratch) as again:
        check(digest(contents(again.path / "big")), digest(contents(big)))


def read_at_random(filesystem: Filesystem, trial: Trial) -> None:
    offsets = random.Random(1).choices(range(0, trial.data.big_size, PAGE), k=trial.data.random_reads)

    def pages(path: Path) -> str:
        with open(path, "rb", buffering=0) as file:
            return digest(os.pread(file.fileno(), PAGE, offset) for offset in offsets)

    with (
        trial.on(filesystem.mount(trial.data, warmed(_with_big_file(filesystem, trial.data)))) as root,
        trial.timed(),
    ):
        found = pages(root / "big")
    check(found, pages(trial.data.big()))


def edit_in_place(trial: Trial) -> None:
    shutil.copy(trial.data.safe_folder() / "big.safe", trial.scratch)
    with (
        trial.on(PLAIN.mount(trial.data, warmed(trial.scratch))) as root,
        trial.timed(),
        open(root / "big", "r+b", buffering=0) as file,
    ):
        os.pwrite(file.fileno(), PATCH, trial.data.big_size // 2)
    with PLAIN.mount(trial.data, trial.scratch) as again:
        check(digest(contents(again.path / "big")), _digest_after_edit(trial.data))


def edit_with_age(trial: Trial) -> None:
    """As one pipeline, which is age's quickest way, and with no fsync."""
    key, old, new = trial.data.age_key(), warmed(trial.data.big_age()), trial.scratch / "new.age"
    splice = f'head -c {trial.data.big_size // 2}; printf %s "$4"; head -c {PAGE} >/dev/null; cat'
    with trial.timed():
        shell(f'age -d -i "$1" "$2" | ({splice}) | age -e -i "$1" -o "$3"', key, old, new, PATCH.decode())
    check(digest(output_of("age", "-d", "-i", key, new)), _digest_after_edit(trial.data))


def _with_big_file(filesystem: Filesystem, data: Data) -> Path:
    return data.safe_folder() if filesystem is PLAIN else data.gocryptfs_folder()


def _digest_after_edit(data: Data) -> str:
    with open(data.big(), "rb") as file:
        return digest(
            PATCH + file.read(MIB // 2)[PAGE:] if offset == data.big_size // 2 else file.read(MIB // 2)
            for offset in range(0, data.big_size, MIB // 2)
        )


def _both(side: Callable[[Filesystem, Trial], None]) -> tuple[str, Side, Side]:
    return "gocryptfs", partial(side, PLAIN), partial(side, GOCRYPTFS)


ROWS = (
    Row("safe-read", "read a {big} SAFE file", *_both(read)),
    Row("safe-write-1m", "write {big} and fsync, in 1 MiB writes", *_both(partial(write, MIB))),
    Row("safe-write-4k", "write {big} and fsync, in 4 KiB writes", *_both(partial(write, PAGE))),
    Row("safe-random", "{reads} random 4 KiB reads in {big}", *_both(read_at_random)),
    Row(
        "safe-edit",
        "change 4 KiB in {big} and close, unlocking included",
        "age, decrypt and encrypt again",
        edit_in_place,
        edit_with_age,
    ),
)
