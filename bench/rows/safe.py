"""SAFE files beside gocryptfs and age. The mount is of a folder, so a file is unlocked inside the timing."""

import os
import random
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench import mounts
from bench.data import MIB, UNTARRED, Data
from bench.programs import check, contents, digest, output_of, run, shell
from bench.trial import Row, Side, Trial, warmed

PAGE = 4096
PATCH = b"changed\n" * (PAGE // 8)


@dataclass(frozen=True)
class Filesystem:
    """An encrypting filesystem."""

    mount: Callable[[Data, Path], AbstractContextManager[mounts.Mount]]
    with_big_file: Callable[[Data], Path]


SIXFS = Filesystem(lambda data, folder: mounts.sixfs(folder, "-i", data.key()), Data.safe_folder)
GOCRYPTFS = Filesystem(
    lambda data, folder: mounts.peer(*mounts.gocryptfs(folder, data.passphrase_file())), Data.gocryptfs_folder
)


def read(filesystem: Filesystem, trial: Trial) -> None:
    with trial.on(filesystem.mount(trial.data, warmed(filesystem.with_big_file(trial.data)))) as root:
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
        trial.on(filesystem.mount(trial.data, warmed(filesystem.with_big_file(trial.data)))) as root,
        trial.timed(),
    ):
        found = pages(root / "big")
    check(found, pages(trial.data.big()))


def untar(filesystem: Filesystem, trial: Trial) -> None:
    tar = warmed(trial.data.tar(UNTARRED))
    with trial.on(filesystem.mount(trial.data, trial.scratch)) as root, trial.timed():
        run("tar", "-xf", tar, "-C", root, "--no-same-owner")
    with filesystem.mount(trial.data, trial.scratch) as again:
        run("diff", "-rq", again.path, trial.data.tree(UNTARRED))


def search(mounting: Callable[[Trial], AbstractContextManager[mounts.Mount]], trial: Trial) -> None:
    with mounting(trial) as mount:
        run("tar", "-xf", trial.data.tar(UNTARRED), "-C", mount.path, "--no-same-owner")
    os.sync()
    with trial.on(mounting(trial)) as root, trial.timed():
        found = run("grep", "-r", "ERROR", cwd=root)
    expected = run("grep", "-r", "ERROR", cwd=trial.data.tree(UNTARRED))
    check(sorted(found.splitlines()), sorted(expected.splitlines()))


def in_a_vault(trial: Trial) -> AbstractContextManager[mounts.Mount]:
    passphrase = "--passphrase-file", trial.data.passphrase_file()
    if not any(trial.scratch.iterdir()):
        run("sixfs", "vault", "init", trial.scratch, *passphrase)
    return mounts.sixfs(trial.scratch, *passphrase)


def edit_in_place(trial: Trial) -> None:
    shutil.copy(trial.data.safe_folder() / "big.safe", trial.scratch)
    with (
        trial.on(SIXFS.mount(trial.data, warmed(trial.scratch))) as root,
        trial.timed(),
        open(root / "big", "r+b", buffering=0) as file,
    ):
        os.pwrite(file.fileno(), PATCH, trial.data.big_size // 2)
    with SIXFS.mount(trial.data, trial.scratch) as again:
        check(digest(contents(again.path / "big")), _digest_after_edit(trial.data))


def edit_with_age(trial: Trial) -> None:
    """As one pipeline, which is age's quickest way, and with no fsync."""
    key, old, new = trial.data.age_key(), warmed(trial.data.big_age()), trial.scratch / "new.age"
    splice = f'head -c {trial.data.big_size // 2}; printf %s "$4"; head -c {PAGE} >/dev/null; cat'
    with trial.timed():
        shell(f'age -d -i "$1" "$2" | ({splice}) | age -e -i "$1" -o "$3"', key, old, new, PATCH.decode())
    check(digest(output_of("age", "-d", "-i", key, new)), _digest_after_edit(trial.data))


def _digest_after_edit(data: Data) -> str:
    with open(data.big(), "rb") as file:
        return digest(
            PATCH + file.read(MIB // 2)[PAGE:] if offset == data.big_size // 2 else file.read(MIB // 2)
            for offset in range(0, data.big_size, MIB // 2)
        )


def _both(side: Callable[[Filesystem, Trial], None]) -> tuple[str, Side, Side]:
    return "gocryptfs", partial(side, SIXFS), partial(side, GOCRYPTFS)


ROWS = (
    Row("safe-read", "read a {big} SAFE file", *_both(read), must=1, aim=1.5),
    Row(
        "safe-write-1m", "write {big} and fsync, in 1 MiB writes", *_both(partial(write, MIB)), must=1, aim=2
    ),
    Row(
        "safe-write-4k", "write {big} and fsync, in 4 KiB writes", *_both(partial(write, PAGE)), must=1, aim=2
    ),
    Row("safe-random", "{reads} random 4 KiB reads in {big}", *_both(read_at_random), must=0.4, aim=1),
    Row(
        "safe-edit",
        "change 4 KiB in {big} and close, unlocking included",
        "age, decrypt and encrypt again",
        edit_in_place,
        edit_with_age,
        must=10,
        aim=50,
    ),
    Row("safe-untar", "untar {untarred} small files, with a key pair", *_both(untar), must=0.4, aim=1),
    Row(
        "safe-vault",
        "`grep -r` over {untarred} small files in a vault, with a passphrase",
        "gocryptfs",
        partial(search, in_a_vault),
        partial(search, lambda trial: GOCRYPTFS.mount(trial.data, trial.scratch)),
        must=0.4,
        aim=1,
    ),
)
