"""Many files at a time: on all cores, and with one wait for the disk."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import TypeVar

from formats.source import Progress
from formats.storage.capabilities import Capabilities
from formats.storage.syscalls import sync_filesystem, sync_folder
from sixfs.actions.workers import WORKERS, in_processes
from sixfs.errors import Failure, about
from sixfs.keys.vault.pins import Pins
from sixfs.keys.vault.tree import Node, Tree

T = TypeVar("T")
R = TypeVar("R")

MOST_FILES = 100
"""Each keeps some six descriptors open."""
MOST_BYTES = 16 << 20
FEW = 4

Bar = Callable[[str, int], AbstractContextManager[Progress]]
"""Takes a label and a number of bytes."""


def in_batches(
    work: Callable[[Sequence[T]], list[R]],
    items: Sequence[T],
    sizes: Sequence[int],
    bar: Bar,
    label: str,
    *,
    may_fork: bool = True,
) -> Iterator[tuple[T, R]]:
    """Yield each item with its result. `work` gives a batch's results, which must pickle."""
    spans, start, size = [], 0, 0
    for index, one in enumerate(sizes, 1):
        size += one
        if index - start == MOST_FILES or size >= MOST_BYTES or index == len(sizes):
            spans.append(slice(start, index))
            start, size = index, 0
    is_worth_it = may_fork and len(spans) > FEW and WORKERS > 1
    results = (
        in_processes(lambda span: work(items[span]), spans)
        if is_worth_it
        else (work(items[span]) for span in spans)
    )
    with bar(label, sum(sizes)) as progress, closing(results):
        for span, batch in zip(spans, results, strict=True):
            yield from zip(items[span], batch, strict=True)
            progress(sum(sizes[span]))


def attempt(label: Callable[[], str], work: Callable[[], R]) -> R | Failure | None:
    """One bad file must not stop the others. The result is None for one that has gone meanwhile."""
    try:
        return work()
    except FileNotFoundError:
        return None
    except Exception as error:  # noqa: BLE001
        return failure_of(label(), error)


def failure_in(label: Callable[[], str], work: Callable[[], object]) -> Failure | None:
    return result if isinstance(result := attempt(label, work), Failure) else None


def failure_of(label: str, error: Exception) -> Failure:
    try:
        with about(label):
            raise error
    except Failure as failure:
        return failure


def sizes_of(tree: Tree, nodes: Iterable[Node]) -> list[int]:
    def size(node: Node) -> int:
        with suppress(OSError):
            return tree.status(node).st_size
        return 0

    return list(map(size, nodes))


def sync_all(fds: Sequence[int], capabilities: Capabilities) -> None:
    """Sync files or folders. A FUSE filesystem does not hear of a sync of the whole."""
    if len(fds) > FEW and capabilities.has_true_inodes:
        fds = list({os.fstat(fd).st_dev: fd for fd in fds}.values())
        for fd in fds:
            sync_filesystem(fd)
    else:
        for fd in fds:
            sync_folder(fd)


def sync_folders(tree: Tree, folders: Iterable[Node]) -> None:
    waiting = list(dict.fromkeys(folders))
    for start in range(0, len(waiting), MOST_FILES):
        fds = []
        for folder in waiting[start : start + MOST_FILES]:
            with suppress(FileNotFoundError, PermissionError):
                fds.append(tree.fd(folder))
        sync_all(fds, tree.capabilities)


@contextmanager
def changing_folders(tree: Tree, folders: Iterable[Node]) -> Iterator[None]:
    """Let read-only folders be changed, and afterwards give all their modes and times back.

    Which were read-only is written down first, so that the next run knows if this one is killed.
    """
    statuses = {}
    for folder in folders:
        with suppress(OSError):
            statuses[folder] = os.fstat(tree.fd(folder))
    left = set(Pins.read().lent.get(tree.root, ()))
    closed = [one for one in statuses if not os.access(".", os.W_OK, dir_fd=tree.fd(one), effective_ids=True)]
    if closed and tree.capabilities.has_true_inodes:
        with Pins.changing() as pins:
            pins.lent[tree.root] = sorted(left | {statuses[one].st_ino for one in closed})
    try:
        for folder in closed:
            with suppress(OSError):
                os.fchmod(tree.fd(folder), stat.S_IMODE(statuses[folder].st_mode) | stat.S_IWUSR)
        yield
    finally:
        lent = {*closed, *(one for one, status in statuses.items() if status.st_ino in left)}
        for folder, status in statuses.items():
            with suppress(OSError):
                if folder in lent:
                    os.fchmod(tree.fd(folder), stat.S_IMODE(status.st_mode) & ~stat.S_IWUSR)
                os.utime(tree.fd(folder), ns=(status.st_atime_ns, status.st_mtime_ns))
        if lent:
            with suppress(Failure), Pins.changing() as pins:
                pins.lent[tree.root] = sorted(left - {statuses[one].st_ino for one in lent})
