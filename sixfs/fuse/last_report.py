"""How `sixfs unmount` hears of saves that fail at the very end, when the status file has gone with the mount.

The daemon listens on an abstract socket, which needs no room on any disk. It answers only as it ends.
"""

import json
import os
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from sixfs.tree.problems import Problem, Problems

KEY = "last_report"
"""The status file has the socket's name under this key."""
PATIENCE = 5.0

_PEER = struct.Struct("iII")  # struct ucred: pid, uid, gid


@contextmanager
def offered(problems: Problems) -> Iterator[str]:
    """Yield the socket's name. After the block, send the failed saves to those who have connected."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("")  # the kernel chooses a name
        listener.listen(socket.SOMAXCONN)
        listener.setblocking(False)
        yield listener.getsockname()[1:].decode()
        text = json.dumps(list(map(asdict, problems.failed_saves()))).encode()
        with suppress(OSError):
            while True:
                with listener.accept()[0] as client, suppress(OSError):
                    if _peer(client)[1] in (0, os.geteuid()):
                        client.settimeout(PATIENCE)
                        client.sendall(text)


@contextmanager
def asked_for(report: dict[str, Any]) -> Iterator[Callable[[], list[Problem]]]:
    """Yield a function that waits for the daemon's end, and returns its failed saves.

    If the daemon cannot be reached, as from another network namespace, they are those of `report`.
    """
    with socket.socket(socket.AF_UNIX) as daemon:
        is_connected = _connect(daemon, report)

        def failed_saves() -> list[Problem]:
            found = report.get("failed_saves", [])
            if is_connected:
                with suppress(OSError, ValueError), daemon.makefile("rb") as stream:
                    found = json.load(stream)
            return [Problem(**fields) for fields in found]

        yield failed_saves


def comes_from_its_process(report: dict[str, Any]) -> bool:
    """Whether the reported process id is the daemon's here too. From a container, it may be another's."""
    with socket.socket(socket.AF_UNIX) as daemon:
        return _connect(daemon, report)


def _connect(daemon: socket.socket, report: dict[str, Any]) -> bool:
    daemon.setblocking(False)  # or a queue that others have filled would hold us up
    is_connected = KEY in report and daemon.connect_ex(f"\0{report[KEY]}") == 0
    daemon.setblocking(True)
    return is_connected and _peer(daemon)[0] == report["pid"]


def _peer(connection: socket.socket) -> tuple[int, ...]:
    return _PEER.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
