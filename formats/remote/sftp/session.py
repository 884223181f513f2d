"""Version 3 of the protocol (draft-ietf-secsh-filexfer-02), with any number of requests under way."""

import errno
import itertools
import os
import struct
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from formats.remote.protocol import STALL, Passing, RemoteError, timed_out
from formats.remote.sftp.ssh import Ssh

INIT, OPEN, CLOSE, READ, OPENDIR, READDIR, STAT, STATUS = 1, 3, 4, 5, 11, 12, 17, 101
EOF, NO_SUCH_FILE, PERMISSION_DENIED = 1, 2, 3
HAS_SIZE, HAS_OWNER, HAS_MODE, HAS_TIMES, HAS_EXTENSIONS = 1, 2, 4, 8, 1 << 31
MAX_PACKET = 4 << 20

LOGIN = 60
"""The seconds that a login may take, since ssh may be asking its user something."""

_HEAD = struct.Struct(">IBI")  # the length, the type, and the request's number or the protocol's version

Request = tuple[int, bytes]
"""A type, and the fields after the request's number."""


class Attributes(NamedTuple):
    size: int | None
    mode: int | None
    mtime: int


class Fields:
    """The fields of a reply, read in their order."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def number(self, layout: str = ">I") -> int:
        (number,) = struct.unpack_from(layout, self._data, self._at)
        self._at += struct.calcsize(layout)
        return int(number)

    def string(self) -> bytes:
        (text,) = struct.unpack_from(f"{(size := self.number())}s", self._data, self._at)
        self._at += size
        return bytes(text)

    def attributes(self) -> Attributes:
        flags = self.number()
        size = self.number(">Q") if flags & HAS_SIZE else None
        self._at += 8 * bool(flags & HAS_OWNER)
        mode = self.number() if flags & HAS_MODE else None
        mtime = self.number(">4xI") if flags & HAS_TIMES else 0
        for _ in range(2 * self.number() if flags & HAS_EXTENSIONS else 0):
            self.string()
        return Attributes(size, mode, mtime)


Reply = Future[tuple[int, Fields]]


def string(text: bytes) -> bytes:
    return struct.pack(">I", len(text)) + text


class Session:
    def __init__(self, ssh: Ssh) -> None:
        self._ssh, self._pid = ssh, os.getpid()  # a fork's finalizers must leave the connection alone
        self._sending = threading.RLock()  # guards sending and new keys in `_waiting`; a finalizer may send
        self._waiting: dict[int, Reply] = {}
        self._numbers = itertools.count(3)  # the first stands for the version, in INIT and in its reply
        self._heard = time.monotonic()
        self.failure: RemoteError | None = None
        """Why it has ended, if it has."""
        (greeting,) = self.send((INIT, b""))
        threading.Thread(target=self._receive, name="sftp", daemon=True).start()
        self.result(greeting, LOGIN)

    def send(self, *requests: Request) -> list[Reply]:
        with self._sending:
            if self.failure or os.getpid() != self._pid:
                raise Passing("the connection was lost")
            numbers = [next(self._numbers) % (1 << 32) for _ in requests]
            replies = [self._waiting.setdefault(number, Future()) for number in numbers]
            packets = (
                _HEAD.pack(5 + len(fields), type, number) + fields
                for number, (type, fields) in zip(numbers, requests, strict=True)
            )
            with suppress(OSError):  # the receiver finds out why
                self._ssh.channel.sendall(b"".join(packets))
        return replies

    def result(self, reply: Reply, patience: float | None = None) -> Fields | None:
        """Wait while any replies keep coming. The result is None at the end of a file or a folder."""
        asked = time.monotonic()
        while not reply.done():
            if (left := max(asked, self._heard) + (patience or STALL) - time.monotonic()) <= 0:
                self.end(timed_out())
                raise timed_out()
            with suppress(TimeoutError):
                reply.exception(left)
        type, fields = reply.result()
        if type != STATUS:
            return fields
        if (status := fields.number()) <= EOF:
            return None
        if code := {NO_SUCH_FILE: errno.ENOENT, PERMISSION_DENIED: errno.EACCES}.get(status):
            raise RemoteError(code, os.strerror(code))
        raise RemoteError(errno.EIO, f"the server answered: {os.fsdecode(fields.string())[:80]}")

    def end(self, failure: RemoteError | None = None) -> None:
        self.failure = self.failure or failure
        if os.getpid() == self._pid:
            self._ssh.end()

    def _receive(self) -> None:
        has_begun = False
        with suppress(OSError), self._ssh.channel.makefile("rb", 1 << 18) as channel:
            while len(head := channel.read(_HEAD.size)) == _HEAD.size:
                size, type, number = _HEAD.unpack(head)
                if not 5 <= size <= MAX_PACKET or number not in self._waiting:
                    cause = "does not speak SFTP; its shell may print something at login"
                    self.end(RemoteError(errno.EIO, f"the server {cause}"))
                    break
                if len(data := channel.read(size - 5)) < size - 5:
                    break
                self._heard, has_begun = time.monotonic(), True
                self._waiting.pop(number).set_result((type, Fields(data)))
        reason = self._ssh.failure()
        with self._sending:
            self.failure = self.failure or (Passing("the connection was lost") if has_begun else reason)
        for reply in self._waiting.values():
            reply.set_exception(self.failure)
