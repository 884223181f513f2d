"""Many small SAFE files, in a plain folder and in a vault, beside gocryptfs."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench import mounts
from bench.data import REAL, UNTARRED, Data, Tree
from bench.mounts import Mounting
from bench.programs import check, run
from bench.rows import searches
from bench.trial import Row, Trial, warmed

GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@example.com", "-c", "gc.auto=0")


@dataclass(frozen=True)
class Filesystem:
    """An encrypting filesystem, which sets up an empty folder when it first mounts it."""

    name: str
    mount: Callable[[Data, Path], Mounting]

    def holding(self, data: Data, tree: Tree, *, as_checkout: bool = False) -> Path:
        """A stored folder with the tree in it. It is kept, so it must not be changed."""

        def make(folder: Path) -> None:
            folder.mkdir()
            with self.mount(data, folder) as mount:
                if as_checkout:
                    _check_out(data.tar(tree), mount.path / "checkout")
                else:
                    _untar(data.tar(tree), mount.path)

        return data.kept(f"{tree.name}-{self.name}{'-checkout' * as_checkout}", make)


def _mount_vault(data: Data, folder: Path) -> Mounting:
    passphrase = "--passphrase-file", data.passphrase_file()
    if not any(folder.iterdir()):
        run("sixfs", "vault", "init", folder, *passphrase)
    return mounts.sixfs(folder, *passphrase)


PLAIN = Filesystem("folder", lambda data, folder: mounts.sixfs(folder, "-i", data.key()))
VAULT = Filesystem("vault", _mount_vault)
GOCRYPTFS = Filesystem(
    "gocryptfs", lambda data, folder: mounts.peer(*mounts.gocryptfs(folder, data.passphrase_file()))
)


def untar(tree: Tree, filesystem: Filesystem, trial: Trial) -> None:
    tar = warmed(trial.data.tar(tree))
    with trial.on(filesystem.mount(trial.data, trial.scratch)) as root, trial.timed():
        _untar(tar, root)
    with filesystem.mount(trial.data, trial.scratch) as again:
        run("diff", "-rq", again.path, trial.data.tree(tree))
    trial.output_size = sum(path.stat().st_size for path in trial.scratch.rglob("*") if path.is_file())


def search(
    walk: Callable[[Trial, Path, Path], None], tree: Tree, filesystem: Filesystem, trial: Trial
) -> None:
    with trial.on(filesystem.mount(trial.data, warmed(filesystem.holding(trial.data, tree)))) as root:
        walk(trial, root, trial.data.tree(tree))


def remove(filesystem: Filesystem, trial: Trial) -> None:
    shutil.copytree(filesystem.holding(trial.data, REAL), trial.scratch, dirs_exist_ok=True)
    with trial.on(filesystem.mount(trial.data, warmed(trial.scratch))) as root:
        with trial.timed():
            run("rm", "-r", *root.iterdir())
        check(os.listdir(root), [])


def git_status(filesystem: Filesystem, trial: Trial) -> None:
    stored = warmed(filesystem.holding(trial.data, REAL, as_checkout=True))
    with trial.on(filesystem.mount(trial.data, stored)) as root, trial.timed():
        changes = run(*GIT, "--no-optional-locks", "status", "--porcelain", cwd=root / "checkout")
    check(changes, b"")


def whole_vault(command: str, trial: Trial) -> None:
    """`command` is adopt, rotate or unpack."""
    data, vault, out = trial.data, trial.scratch / "vault", trial.scratch / "out"
    passphrase = "--passphrase-file", data.passphrase_file()
    shutil.copytree(data.tree(REAL), vault)
    run("sixfs", "vault", "init", vault, *passphrase)
    steps = {"adopt": ("vault", "adopt", vault, "--yes"), "rotate": ("vault", "rotate", vault)}
    for step, words in (steps | {"unpack": ("unpack", vault, "-o", out)}).items():
        if step == command:
            warmed(vault)
        if step != "rotate" or step == command:
            with trial.timed() if step == command else nullcontext():
                run("sixfs", *words, *passphrase)
    run("diff", "-rq", out, data.tree(REAL))


def by_copying(command: str, trial: Trial) -> None:
    """gocryptfs has no such commands. Its user copies into a mount, from one to another, or out of one."""
    data, plain, new = trial.data, trial.scratch / "plain", trial.scratch / "new"
    new.mkdir()
    with ExitStack() as stack:
        if command == "adopt":
            source = warmed(shutil.copytree(data.tree(REAL), plain))
        else:
            source = stack.enter_context(GOCRYPTFS.mount(data, warmed(GOCRYPTFS.holding(data, REAL)))).path
        target = new if command == "unpack" else stack.enter_context(GOCRYPTFS.mount(data, new)).path
        with trial.timed():
            run("cp", "-a", *source.iterdir(), target)
            run("sync", "-f", new)
            if command == "adopt":
                run("rm", "-r", plain)
        run("diff", "-rq", target, data.tree(REAL))


def _untar(tar: Path, folder: Path) -> None:
    run("tar", "-xf", tar, "-C", folder, "--no-same-owner")


def _check_out(tar: Path, folder: Path) -> None:
    folder.mkdir()
    _untar(tar, folder)
    for arguments in (["init"], ["add", "--force", "."], ["commit", "-m", "all"], ["gc"]):
        run(*GIT, *arguments, cwd=folder)
    time.sleep(1)  # git reads the files that are as new as its index
    run(*GIT, "status", cwd=folder)


def _row(name: str, work: str, ours: Filesystem, side: Callable[[Filesystem, Trial], None]) -> Row:
    return Row(name, work, "gocryptfs", partial(side, ours), partial(side, GOCRYPTFS))


def _on_the_real_tree(ours: Filesystem, place: str) -> Iterator[Row]:
    sides: tuple[tuple[str, str, Callable[[Filesystem, Trial], None]], ...] = (
        ("untar", "untar", partial(untar, REAL)),
        *((name, work, partial(search, walk, REAL)) for name, work, walk in searches.WALKS),
        ("rm", "`rm -r`", remove),
        ("git", "`git status`", git_status),
    )
    for name, work, side in sides:
        yield _row(f"{ours.name}-{name}", f"the tree in {place}: {work}", ours, side)


ROWS = (
    *_on_the_real_tree(PLAIN, "a SAFE folder"),
    *_on_the_real_tree(VAULT, "a vault"),
    *(
        Row(
            f"vault-{one}",
            f"the tree in a vault: `{one}`",
            "gocryptfs and `cp -a`",
            partial(whole_vault, one),
            partial(by_copying, one),
        )
        for one in ("adopt", "rotate", "unpack")
    ),
    _row("safe-untar", "untar {untarred} small logs, with a key pair", PLAIN, partial(untar, UNTARRED)),
    _row(
        "safe-vault",
        "`grep -r` over {untarred} small logs in a vault",
        VAULT,
        partial(search, searches.grep, UNTARRED),
    ),
)
