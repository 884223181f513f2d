"""A mount's life: mounting, serving until it is unmounted or told to stop, and saving what is left."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict

import pyfuse3
import trio

from formats.storage.syscalls import memfd_create
from sixfs import mount_table
from sixfs.fuse import control, eager, process, stopping
from sixfs.fuse.calls import any_on_worker, call, on_worker, work_ahead
from sixfs.fuse.handles import announce_growth, drop_pages
from sixfs.fuse.mountpoints import Underlay
from sixfs.fuse.operations import Operations
from sixfs.fuse.reports import Reporter
from sixfs.fuse.settings import Settings
from sixfs.vfs.files import OpenFile
from sixfs.vfs.filesystem import Filesystem

TICK = 0.5
GRACE = 0.2
"""A mount that is told to end gives the saves that are under way this many seconds to finish."""


def serve(fs: Filesystem, settings: Settings, on_ready: Callable[[], None]) -> None:
    """Serve until the mount ends. The files that could not be saved are left in `fs.problems`."""
    process.prepare_to_serve()
    if not eager.install(any_on_worker, work_ahead):
        fs.problems.report("", "this pyfuse3 is not one that sixfs knows: it is slower, and may stall")
    with ExitStack() as stack:
        operations = Operations(fs, settings)
        underlay = stack.enter_context(Underlay(settings.mountpoint)) if settings.guards_underlay else None

        def ready() -> None:
            if underlay:
                underlay.protect()
            on_ready()

        try:
            trio.run(_run, operations, settings, ready, stack)
        finally:
            if underlay and not (operations.is_ending or _is_idle(operations, settings)):
                underlay.restore()


async def _run(
    operations: Operations, settings: Settings, on_ready: Callable[[], None], stack: ExitStack
) -> None:
    fs, told_to_stop, token = operations.fs, trio.Event(), trio.lowlevel.current_trio_token()
    options = {
        f"fsname={control.filesystem_name(settings.source)}",
        f"subtype={mount_table.TYPE}",
        "default_permissions",
        "rw" if settings.traits.is_writable else "ro",
        *settings.fuse_options,
    }

    device, reporter = "", None

    def stop() -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(told_to_stop.set)

    def farewell(*, is_stuck: bool = False) -> None:
        if reporter:
            failed = list(map(asdict, fs.problems.failed_saves()))
            reporter.finish({"failed_saves": failed, "is_stuck": is_stuck})

    def give_up() -> None:
        code = 1 if fs.problems.failed_saves() else 0
        stopping.abandon(settings.mountpoint, device, code, lambda: farewell(is_stuck=True))

    fs.start_watching()
    stopping.on_signal(fs, stop, give_up)  # first, or a signal could leave a dead mount
    with _libfuse_errors():
        pyfuse3.init(operations, settings.mountpoint, options)
    try:
        device = mount_table.device_at(settings.mountpoint)
        reporter = Reporter(device, operations.status, settings.answer)
        stack.callback(farewell)
        async with trio.open_nursery() as operations.background:
            start = operations.background.start_soon
            start(_stop_on, told_to_stop, operations)
            start(operations.notices.run, operations.events)
            start(_keep_house, operations, settings)
            start(_commit_when_due, operations)
            if fs.root is not fs.top:  # a container may still have to be opened
                start(operations.call_unasked, fs.root, fs.root.inside.lookup, fs.root, "")
            on_ready()
            await pyfuse3.main()
            if not operations.is_ending:
                reporter.stop_listening()
            operations.background.cancel_scope.cancel()
    finally:
        await operations.notices.stop()
        await _close_files(operations, settings.mountpoint)
        await _commit(operations)
        pyfuse3.close(unmount=True)
        fs.close()


async def _stop_on(told_to_stop: trio.Event, operations: Operations) -> None:
    await told_to_stop.wait()
    operations.is_ending = True
    with trio.move_on_after(GRACE):
        while operations.handles.writers():
            await trio.sleep(GRACE / 20)
    operations.cut_off = writers = operations.handles.writers()
    for file in writers:
        await drop_pages(file.entry)
    await operations.notices.stop()
    pyfuse3.terminate()


async def _close_files(operations: Operations, mountpoint: str) -> None:
    """After an unmount, the programs have closed these, and it has only overtaken the last releases."""
    if writers := operations.handles.writers():
        operations.is_ending |= mountpoint in mount_table.mountpoints()  # the connection was aborted
    for file in writers:
        if operations.is_ending or await operations.handles.is_still_rewritten(file):
            await operations.call_unasked(file.entry, file.cut_short, writers[file])
    operations.cut_off = ()
    for number in list(operations.handles):
        with suppress(pyfuse3.FUSEError):
            await operations.release(number)


async def _keep_house(operations: Operations, settings: Settings) -> None:
    handles, autosaving, next_try = operations.handles, set[OpenFile](), 0.0
    while True:
        await trio.sleep(TICK)
        for file in set(operations.fs.drafts) - autosaving:
            if file.is_autosave_due():
                autosaving.add(file)
                operations.background.start_soon(_autosave, operations, file, autosaving)
        await call(operations.fs.top.inside.keep_house)
        await operations.retries.expire()
        growing = (one for one in handles.values() if one.file.opened and one.file.opened.grows)
        for file, inode in {one.file: one.inode for one in growing}.items():
            try:
                await call(file.follow)
                await announce_growth(file, inode)
            except Exception as error:  # noqa: BLE001
                if file.users:
                    operations.report(error, file.entry)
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
        if operations.fs.top.inside.is_commit_due():
            await _commit(operations)


async def _commit(operations: Operations) -> None:
    await operations.call_unasked(operations.fs.root, operations.fs.top.inside.commit)


async def _autosave(operations: Operations, file: OpenFile, autosaving: set[OpenFile]) -> None:
    await operations.call_unasked(file.entry, file.autosave)
    autosaving.remove(file)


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
            reason = lines[0].removeprefix("fuse: ").removeprefix("fusermount3: ")
            raise OSError(errno.EPERM, reason) from None
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
