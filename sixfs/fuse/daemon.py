"""A mount's life: mounting, serving until it is unmounted or told to stop, and saving what is left."""

import errno
import os
import signal
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

import pyfuse3
import trio

from formats.storage.syscalls import memfd_create
from sixfs import mount_table
from sixfs.fuse import control, eager, last_report, process
from sixfs.fuse.calls import any_on_worker, call, on_worker, work_ahead
from sixfs.fuse.handles import announce_growth, drop_pages
from sixfs.fuse.indexers import Indexers
from sixfs.fuse.mountpoints import Underlay
from sixfs.fuse.operations import Operations
from sixfs.tree.links import LinkGuard
from sixfs.tree.mirror.descriptors import kept_folders
from sixfs.tree.mirror.members import ContentFolder
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import FileNode, FolderNode

TICK = 0.5
GRACE = 0.2
"""A mount that is told to end gives the saves that are under way this many seconds to finish."""
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


@dataclass(frozen=True)
class Settings:
    source: str
    mountpoint: str
    fuse_options: frozenset[str] = frozenset()
    idle: float | None = None
    """Unmount after this many seconds with nothing open."""
    facts: dict[str, object] = field(default_factory=dict)
    """These go into the status file, for `sixfs status` to show."""
    links: LinkGuard | None = None
    bars_indexers: bool = False
    guards_underlay: bool = False
    """Whether the folder under the mount loses its write bits, until somebody unmounts it."""


def serve(root: FolderNode, mount: Mount, settings: Settings, on_ready: Callable[[], None]) -> None:
    """Serve until the mount ends. The files that could not be saved are left in `mount.problems`."""
    options = {
        f"fsname={control.filesystem_name(settings.source)}",
        f"subtype={mount_table.TYPE}",
        "default_permissions",
        "rw" if mount.is_writable else "ro",
        *settings.fuse_options,
    }
    process.prepare_to_serve()
    kept_folders.thread = threading.get_ident()
    if not eager.install(any_on_worker, work_ahead):
        mount.problems.report("", "this pyfuse3 is not one that sixfs knows: it is slower, and may stall")
    with last_report.offered(mount.problems) as address, ExitStack() as stack:
        facts = settings.facts | {last_report.KEY: address}
        indexers = Indexers() if settings.bars_indexers else None
        operations = Operations(root, mount, facts, settings.links, indexers)
        underlay = stack.enter_context(Underlay(settings.mountpoint)) if settings.guards_underlay else None

        def ready() -> None:
            if underlay:
                underlay.protect()
            on_ready()

        try:
            trio.run(_run, operations, options, settings, ready)
        finally:
            if underlay and not (operations.is_ending or _is_idle(operations, settings)):
                underlay.restore()


async def _run(
    operations: Operations, options: set[str], settings: Settings, on_ready: Callable[[], None]
) -> None:
    with trio.open_signal_receiver(*STOP_SIGNALS) as signals:
        with _libfuse_errors():
            pyfuse3.init(operations, settings.mountpoint, options)
        try:
            async with trio.open_nursery() as operations.background:
                operations.background.start_soon(_stop_on, signals, operations)
                operations.background.start_soon(_keep_house, operations, settings)
                operations.background.start_soon(_commit_when_due, operations)
                operations.background.start_soon(_open_ahead, operations)
                on_ready()
                await pyfuse3.main()
                operations.background.cancel_scope.cancel()
        finally:
            await _close_files(operations, settings.mountpoint)
            await _commit(operations)
            pyfuse3.close(unmount=True)


async def _stop_on(signals: AsyncIterator[int], operations: Operations) -> None:
    await anext(signals)
    operations.is_ending = True
    with trio.move_on_after(GRACE):
        while operations.handles.writers():
            await trio.sleep(GRACE / 20)
    operations.cut_off = writers = operations.handles.writers()
    for node in writers:
        await drop_pages(node)
    pyfuse3.terminate()


async def _close_files(operations: Operations, mountpoint: str) -> None:
    """After an unmount, the programs have closed these, and it has only overtaken the last releases."""
    if writers := operations.handles.writers():
        operations.is_ending |= mountpoint in mount_table.mountpoints()  # the connection was aborted
    for node in writers:
        try:
            if operations.is_ending or await operations.handles.is_still_rewritten(node):
                await call(node.cut_short, writers[node])
        except Exception as error:  # noqa: BLE001
            operations.report(error, node)
    operations.cut_off = ()
    for number in list(operations.handles):
        with suppress(pyfuse3.FUSEError):
            await operations.release(number)


async def _open_ahead(operations: Operations) -> None:
    """A container that is the root may still have to be opened. Requests that come meanwhile wait for it."""
    root = operations.inodes[pyfuse3.ROOT_INODE].node
    if isinstance(root, ContentFolder):
        try:
            await call(root.latest)
        except Exception as error:  # noqa: BLE001
            operations.report(error, root)


async def _keep_house(operations: Operations, settings: Settings) -> None:
    handles, autosaving, next_try = operations.handles, set[FileNode](), 0.0
    while True:
        await trio.sleep(TICK)
        for node in {handle.node for handle in handles.values()} - autosaving:
            if node.is_autosave_due():
                autosaving.add(node)
                operations.background.start_soon(_autosave, operations, node, autosaving)
        operations.mount.keep_house()
        await operations.retries.expire()
        for node, inode in {h.node: h.inode for h in handles.values() if h.node.grows}.items():
            try:
                await call(node.follow)
                await announce_growth(node, inode)
            except Exception as error:  # noqa: BLE001
                if any(handle.node is node for handle in handles.values()):
                    operations.report(error, node)
        if settings.idle and _is_idle(operations, settings) and time.monotonic() > next_try:
            next_try = time.monotonic() + settings.idle
            with suppress(OSError):  # busy, if a shell is in it
                await on_worker(control.detach, settings.mountpoint)


def _is_idle(operations: Operations, settings: Settings) -> bool:
    if operations.handles or operations.listings or not settings.idle:
        return False
    return time.monotonic() > operations.handles.last_used + settings.idle


async def _commit_when_due(operations: Operations) -> None:
    while True:
        await trio.sleep(TICK)
        if operations.mount.is_commit_due():
            await _commit(operations)


async def _commit(operations: Operations) -> None:
    try:
        await call(operations.mount.commit)
    except Exception as error:  # noqa: BLE001
        operations.report(error, operations.inodes[pyfuse3.ROOT_INODE].node)


async def _autosave(operations: Operations, node: FileNode, autosaving: set[FileNode]) -> None:
    try:
        await operations.saving(node, node.autosave)
    except Exception as error:  # noqa: BLE001
        operations.report(error, node)
    finally:
        autosaving.remove(node)


@contextmanager
def _libfuse_errors() -> Iterator[None]:
    """libfuse and fusermount3 print why they failed, and pyfuse3 raises an error that does not say."""
    with open(memfd_create("errors"), "w+b") as printed:
        terminal = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            yield
        except RuntimeError:
            printed.seek(0)
            lines = os.fsdecode(printed.read()).strip().splitlines() or ["the mount failed"]
            raise OSError(
                errno.EPERM, lines[0].removeprefix("fuse: ").removeprefix("fusermount3: ")
            ) from None
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
