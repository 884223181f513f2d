"""How commands ask a daemon, even while its source hangs and after its mount has gone.

It listens on an abstract socket, which needs no room on any disk, and is named after the mount's device. A
thread of its own sends each client the report at once, and the failed saves when the daemon ends.
"""

import errno
import json
import os
import re
import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from formats.source import Closing

PATIENCE = 3.0
_PEER = struct.Struct("iII")  # struct ucred: pid, uid, gid


class Reporter:
    """The daemon's side."""

    def __init__(self, device: str, report: Callable[[], bytes]) -> None:
        self._report = report
        self._clients: list[socket.socket] = []
        self._lock = threading.Lock()  # guards the list, and what is sent to those in it
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(f"\0sixfs-{device}-{time.monotonic_ns():020}")
        self._listener.listen(socket.SOMAXCONN)
        threading.Thread(target=self._serve, name="reports", daemon=True).start()

    def stop_listening(self) -> None:
        """The mount has gone, and the next one may get its device."""
        self._listener.shutdown(socket.SHUT_RDWR)

    def finish(self, last_report: dict[str, Any]) -> None:
        with self._lock:
            while self._clients:
                with self._clients.pop() as client, suppress(OSError):
                    client.sendall(json.dumps(last_report).encode())

    def _serve(self) -> None:
        while True:
            try:
                client = self._listener.accept()[0]
            except OSError as error:
                if error.errno == errno.EINVAL:
                    return
                time.sleep(PATIENCE / 10)  # for a descriptor to become free
                continue
            with self._lock:
                self._clients = [one for one in (*self._clients, client) if self._stays(one, client)]

    def _stays(self, client: socket.socket, newest: socket.socket) -> bool:
        """Answer the newest client. Close any that has left, or is another user's."""
        try:
            if client is not newest:
                client.setblocking(False)
                client.recv(1)
            elif _peer(client)[1] in (0, os.geteuid()):
                client.settimeout(PATIENCE)
                client.sendall(self._report())
                return True
        except BlockingIOError:
            client.settimeout(PATIENCE)
            return True
        except OSError:
            pass
        client.close()
        return False


class Connection(Closing):
    """A command's side."""

    def __init__(self, daemon: socket.socket) -> None:
        self._socket = self._resources.enter_context(daemon)
        self._stream = self._resources.enter_context(daemon.makefile("rb"))
        self.pid = _peer(daemon)[0]
        """It is 0 if the daemon lives in another namespace of processes."""

    @classmethod
    def to(cls, device: str, user: int) -> "Connection | None":
        """The result is None if the daemon has died, or lives in another network namespace.

        The newest one counts, since one that is still finishing may have had the same device.
        """
        pattern = rb"@(sixfs-%b-[0-9]{20})$" % device.encode()
        names = re.findall(pattern, Path("/proc/net/unix").read_bytes(), re.MULTILINE)
        for name in sorted(set(names), reverse=True):
            daemon = socket.socket(socket.AF_UNIX)
            daemon.setblocking(False)  # or a queue that others have filled would hold us up
            if daemon.connect_ex(b"\0" + name) == 0 and _peer(daemon)[1] == user:  # anyone can take a name
                return cls(daemon)
            daemon.close()
        return None

    def report(self) -> dict[str, Any] | None:
        return self._read(PATIENCE)

    def last_report(self) -> dict[str, Any] | None:
        """Wait for the daemon's end. The result is None if it was killed."""
        return self._read(None)

    def _read(self, timeout: float | None) -> dict[str, Any] | None:
        self._socket.settimeout(timeout)
        with suppress(ConnectionError, ValueError):
            report: dict[str, Any] = json.loads(self._stream.readline())
            return report
        return None


def _peer(connection: socket.socket) -> tuple[int, ...]:
    return _PEER.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
