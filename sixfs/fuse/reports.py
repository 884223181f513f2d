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
from functools import partial
from pathlib import Path
from typing import Any

from formats import FormatError
from formats.source import Closing

PATIENCE = 3.0
QUESTIONS = "-questions"
"""It follows the device in the name of a second socket, on which the daemon of a vault takes questions."""
Answer = Callable[[dict[str, Any]], Any]
"""Takes a command's question, and returns the answer. Both are JSON."""
_PEER = struct.Struct("iII")  # struct ucred: pid, uid, gid


class Reporter:
    """The daemon's side."""

    def __init__(self, device: str, report: Callable[[], bytes], answer: Answer | None = None) -> None:
        self._report = report
        self._clients: list[socket.socket] = []
        self._lock = threading.Lock()  # guards the list, and what is sent to those in it
        self._listeners = [_listen(device, self._greet)]
        if answer:
            self._listeners.append(_listen(device + QUESTIONS, partial(_answer_aside, answer)))

    def stop_listening(self) -> None:
        """The mount has gone, and the next one may get its device."""
        for listener in self._listeners:
            listener.shutdown(socket.SHUT_RDWR)

    def finish(self, last_report: dict[str, Any]) -> None:
        with self._lock:
            while self._clients:
                with self._clients.pop() as client, suppress(OSError):
                    client.sendall(json.dumps(last_report).encode())

    def _greet(self, client: socket.socket) -> None:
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


def _listen(name: str, serve: Callable[[socket.socket], None]) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(f"\0sixfs-{name}-{time.monotonic_ns():020}")
    listener.listen(socket.SOMAXCONN)

    def accept_each() -> None:
        while True:
            try:
                serve(listener.accept()[0])
            except OSError as error:
                if error.errno == errno.EINVAL:
                    return
                time.sleep(PATIENCE / 10)  # for a descriptor to become free

    threading.Thread(target=accept_each, name="reports", daemon=True).start()
    return listener


def _answer_aside(answer: Answer, client: socket.socket) -> None:
    """An answer may take the source, so each has a thread of its own."""

    def reply() -> None:
        with client, client.makefile("rb") as stream, suppress(OSError, FormatError, ValueError):
            client.settimeout(PATIENCE)
            client.sendall(json.dumps({"answer": answer(json.loads(stream.readline()))}).encode())

    if _peer(client)[1] in (0, os.geteuid()):
        threading.Thread(target=reply, name="answer", daemon=True).start()
    else:
        client.close()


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

    def ask(self, question: dict[str, Any]) -> Any:
        self._socket.settimeout(PATIENCE)
        self._socket.sendall(json.dumps(question).encode() + b"\n")
        return (self._read(PATIENCE) or {}).get("answer")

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
