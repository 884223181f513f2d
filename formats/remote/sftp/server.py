"""Files and folders on an SFTP server. A URL's path is the name as it stands, with no escapes."""

import errno
import os
import stat
import struct
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from formats.remote.protocol import Named, Passing, RemoteError, Replaced, Resource, is_recent
from formats.remote.sftp.session import (
    CLOSE,
    OPEN,
    OPENDIR,
    READ,
    READDIR,
    STAT,
    Attributes,
    Fields,
    Session,
    string,
)
from formats.remote.sftp.ssh import Ssh
from formats.remote.urls import path_of

PIECE_SIZE = 32 << 10
"""Every server must take a read of this size."""
READDIRS_AT_ONCE = 32
KEPT_HANDLES = 16
HANDLE_LIFE = 2
"""Files stay open between reads, which saves a round trip. They are all closed after this many seconds."""

_LISTED = (stat.S_IFDIR, stat.S_IFREG)
_FOR_READING = struct.pack(">II", 1, 0)  # SSH_FXF_READ, and no attributes


class SftpServer:
    def __init__(self, top: str) -> None:
        self._authority = top.partition("://")[2]
        self._connecting = threading.Lock()
        self._session: Session | None = None
        self._handle_of = lru_cache(KEPT_HANDLES)(self._open)
        self._closer = threading.Thread()

    def stat(self, url: str) -> Resource:
        return _entry(url, _answer(self._connected(), STAT, _path(url)).attributes())

    def listing(self, url: str) -> Iterator[Named]:
        """Symlinks and special files are left out."""
        session, count = self._connected(), 2
        handle = _Handle(session, OPENDIR, _path(url))
        while True:
            for reply in session.send(*[(READDIR, handle.field)] * count):
                if not (names := session.result(reply)):
                    return
                for _ in range(names.number()):
                    name, _, found = os.fsdecode(names.string()), names.string(), names.attributes()
                    if name not in (".", "..") and stat.S_IFMT(found.mode or 0) in _LISTED:
                        yield name, _entry(f"{url.rstrip('/')}/{name}", found)
            count = min(2 * count, READDIRS_AT_ONCE)

    def read(self, resource: Resource, start: int, stop: int) -> bytes:
        """All the pieces are asked for at once, and the file is looked at again behind them."""
        session, pieces = self._connected(), dict[int, bytes]()
        handle = self._handle_of(session, resource)
        wanted = [(at, min(at + PIECE_SIZE, stop)) for at in range(start, stop, PIECE_SIZE)]
        while wanted:
            reads = [(READ, handle.field + struct.pack(">QI", at, end - at)) for at, end in wanted]
            *replies, status = session.send(*reads, (STAT, _path(resource.url)))
            for (at, end), reply in zip(wanted, replies, strict=True):
                pieces[at] = fields.string()[: end - at] if (fields := session.result(reply)) else b""
            now = _entry(resource.url, _given(session.result(status)).attributes())
            if (now.size, now.version) != (resource.size, resource.version) or not all(pieces.values()):
                self._handle_of.cache_clear()  # ours may be one of the new file
                raise Replaced
            wanted = [(at + len(pieces[at]), end) for at, end in wanted if at + len(pieces[at]) < end]
        return b"".join(pieces[at] for at in sorted(pieces))

    def explain(self, error: Exception) -> OSError:
        if isinstance(error, OSError):
            return RemoteError(error.errno, f"ssh cannot be started: {error.strerror}")
        return _malformed()

    def _connected(self) -> Session:
        with self._connecting:
            if not self._session or self._session.failure:
                self._session = Session(Ssh(self._authority))
                weakref.finalize(self, self._session.end)
            return self._session

    def _open(self, session: Session, resource: Resource) -> "_Handle":
        handle = _Handle(session, OPEN, _path(resource.url) + _FOR_READING)
        if not self._closer.is_alive():
            self._closer = closer = threading.Timer(HANDLE_LIFE, self._handle_of.cache_clear)
            closer.daemon = True
            closer.start()
        return handle


class _Handle:
    """It is closed only once nothing refers to it, since the server may then give it to another file."""

    def __init__(self, session: Session, type: int, fields: bytes) -> None:
        self.field = string(_answer(session, type, fields).string())
        weakref.finalize(self, _close, session, self.field).atexit = False


def _close(session: Session, handle: bytes) -> None:
    with suppress(Passing):
        session.send((CLOSE, handle))


def _path(url: str) -> bytes:
    return string(b"/" + os.fsencode(path_of(url)))


def _entry(url: str, found: Attributes) -> Resource:
    """SFTP does not tell the server's time, so ours stands for it."""
    if stat.S_ISDIR(found.mode or 0):
        return Resource(url, is_folder=True)
    if found.size is None or stat.S_IFMT(found.mode or 0) not in (0, stat.S_IFREG):
        raise RemoteError(errno.EINVAL, "not a regular file")
    return Resource(
        url, False, found.size, str(found.mtime), found.mtime * 10**9, is_recent(found.mtime, time.time())
    )


def _answer(session: Session, type: int, fields: bytes) -> Fields:
    return _given(session.result(session.send((type, fields))[0]))


def _given(fields: Fields | None) -> Fields:
    if not fields:
        raise _malformed()
    return fields


def _malformed() -> RemoteError:
    return RemoteError(errno.EIO, "the server's reply is not SFTP")
