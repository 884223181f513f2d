"""A process that does runs of segments for this one. This module is both ends of the socket between them."""

import gc
import importlib
import os
import pickle
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from formats.ntcf.many.runs import done

IDLE = 60
"""A process that has had no work for this many seconds ends, and gives its memory back."""

_KEEP_BUFFERS = {"MALLOC_MMAP_THRESHOLD_": str(4 << 20), "MALLOC_TRIM_THRESHOLD_": str(16 << 20)}
"""A fresh buffer costs a page fault for every 4 KiB."""


class Process:
    """It also ends when its socket is closed, as by the end of this one."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._connection = Connection(ours.detach())
            command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            self._child = subprocess.Popen(
                command,
                stdin=theirs.fileno(),
                stdout=quiet,
                stderr=quiet,
                cwd="/",
                env=_KEEP_BUFFERS | os.environ,
                start_new_session=True,
            )
        self._has_started = False

    def has_ended(self) -> bool:
        return self._child.poll() is not None

    def is_ready(self) -> bool:
        if not self._has_started and self._connection.poll():
            with suppress(EOFError, OSError):
                self._has_started = bool(self._connection.recv_bytes())
        return self._has_started

    def result_of(self, task: bytes) -> object:
        """An exception stands for a failure."""
        try:
            self._connection.send_bytes(task)
            return pickle.loads(self._connection.recv_bytes())
        except (EOFError, OSError) as error:
            return error


def _serve() -> None:
    for name in ("formats.ntcf.table", "formats.ntcf.many.finding"):  # before a question waits for them
        importlib.import_module(name)
    gc.freeze()
    connection = Connection(sys.stdin.fileno())
    with suppress(EOFError, OSError):
        connection.send_bytes(b"ready")
        while connection.poll(IDLE):
            connection.send_bytes(pickle.dumps(done(connection.recv_bytes())))


if __name__ == "__main__":
    _serve()
