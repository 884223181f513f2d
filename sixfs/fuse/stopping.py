"""Ends a daemon that is told to, even if its event loop is stuck in a source that does not answer."""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from formats.storage.syscalls import force_unmount
from sixfs import mount_table
from sixfs.fuse.control import FUSERMOUNT
from sixfs.signals import STOP_SIGNALS
from sixfs.vfs.filesystem import Filesystem

PATIENCE = 10.0
"""The daemon waits for its saves for as long as the source answers within this many seconds."""
STEP = 0.25
REASON = "the mount was stopped, and its source did not answer"


def on_signal(fs: Filesystem, stop: Callable[[], None], give_up: Callable[[], None]) -> None:
    """Have a thread call `stop` at the first signal, and `give_up` if the daemon then gets nowhere.

    Python runs a handler only on the main thread, but it writes to the wake-up descriptor at once. And a
    signal stays pending while the thread that the kernel chose for it waits for a FUSE or network source.
    """
    reading, writing = socket.socketpair()
    reading.settimeout(4 * STEP)
    writing.setblocking(False)
    signal.set_wakeup_fd(writing.detach(), warn_on_full_buffer=False)
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, frame: None)

    def has_come() -> bool:
        try:
            return reading.recv(1)[0] in STOP_SIGNALS
        except TimeoutError:
            return signal.sigtimedwait(STOP_SIGNALS, 0) is not None

    def wait() -> None:
        while not has_come():
            pass
        stop()
        _wait_while_saves_go_on(fs)
        for file in list(fs.drafts):
            if file.is_unsaved:
                fs.problems.save_failed(file.entry.path, REASON)
        if fs.top.inside.has_uncommitted():
            fs.problems.save_failed("", REASON)
        give_up()

    threading.Thread(target=wait, name="signals", daemon=True).start()


def abandon(mountpoint: str, device: str, code: int, farewell: Callable[[], None]) -> NoReturn:
    """Cut the mount off, and end the process. A thread that the source holds would keep both alive."""
    if is_mounted := bool(device) and mount_table.device_at(mountpoint) == device:
        with suppress(OSError):
            Path("/sys/fs/fuse/connections", device.partition(":")[2], "abort").write_bytes(b"1")
    for link in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):
            if os.readlink(link) == "/dev/fuse":
                os.dup2(os.open(os.devnull, os.O_RDWR), int(link.name))
    if is_mounted:
        (helper := threading.Thread(target=_detach, args=(mountpoint,), daemon=True)).start()
        helper.join(8 * STEP)
    farewell()
    os._exit(code)


def _detach(mountpoint: str) -> None:
    """To start, fusermount3 has to close our files on the source. If it cannot, it must not act later."""
    with suppress(OSError):
        if not force_unmount(mountpoint):
            child = os.posix_spawnp(FUSERMOUNT, [FUSERMOUNT, "-uzq", "--", mountpoint], os.environ)
            time.sleep(4 * STEP)
            os.kill(child, signal.SIGKILL)


def _wait_while_saves_go_on(fs: Filesystem) -> None:
    answered = [time.monotonic()]

    def probe() -> None:
        while True:
            folders = {file.entry.folder for file in list(fs.drafts)}
            folders |= {fs.top} if fs.top.inside.has_uncommitted() else set()
            for folder in folders:
                with suppress(OSError):
                    folder.inside.probe(folder)
            answered[0] = time.monotonic() if folders else answered[0]
            time.sleep(STEP)

    threading.Thread(target=probe, name="probe", daemon=True).start()
    while time.monotonic() < answered[0] + PATIENCE:
        time.sleep(STEP)
