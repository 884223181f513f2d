"""Requests to a server. What is passing is tried again, and each ends within a bounded time."""

import errno
import os
import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import lru_cache
from typing import TypeVar

from formats.blocking import may_block
from formats.errors import InvalidInput
from formats.remote.protocol import STALL, Entry, Passing, RemoteError, Replaced, Server, cut_short, timed_out
from formats.remote.urls import is_http

T = TypeVar("T")

ATTEMPTS = 6
FIRST_PAUSE = 0.1
PATIENCE = 15
"""No new attempt starts after this many seconds."""
SLOWEST = 64 << 10
"""A reply may take a second more for each so many bytes."""
LONGEST_LISTING = 120
RESPITE = 1.0
"""A request that was given up fails at once for this long, since the kernel repeats a read that fails."""

NO_EXTRA = "a URL needs the extra sixfs[remote]; in a clone of sixfs, run: pip install '.[remote]'"
_OF_THE_EXTRA = ("fsspec", "aiohttp", "s3fs", "botocore", "paramiko")
_CACHES_ON_DISK = ("simplecache", "filecache", "blockcache", "cached")
_given_up: dict[object, tuple[float, str]] = {}  # the last such request alone


def stat(url: str) -> Entry:
    return _request(url, "stat", STALL, lambda server: server.stat(url))


def listing(url: str) -> dict[str, Entry]:
    """A folder's entries by name. Those of a web page have no size or version yet: see `detailed`."""
    return _request(url, "listing", LONGEST_LISTING, lambda server: server.listing(url))


def detailed(entry: Entry) -> Entry:
    return entry if entry.is_folder or entry.version is not None else stat(entry.url)


def read(entry: Entry, start: int, stop: int) -> bytes:
    def attempt(server: Server) -> bytes:
        if len(data := server.read(entry, start, stop)) != stop - start:
            raise cut_short()
        return data

    try:
        return _request(entry.url, "read", STALL + (stop - start) / SLOWEST, attempt)
    except RemoteError as error:
        raise RemoteError(*Replaced().args) if error.errno == errno.ENOENT else error from None


def _request(url: str, kind: str, seconds: float, attempt: Callable[[Server], T]) -> T:
    may_block()
    until, reason = _given_up.get((url, kind), (0, ""))
    if time.monotonic() < until:
        raise RemoteError(errno.EIO, reason)
    server, started, attempts = _server_for(url), time.monotonic(), 0
    while True:
        try:
            return _within(seconds + 1, lambda: attempt(server))
        except Exception as error:  # noqa: BLE001
            failure = error if isinstance(error, RemoteError) else server.explain(error)
        if not isinstance(failure, Passing):
            raise RemoteError(failure.errno, failure.strerror)
        attempts += 1
        if attempts == ATTEMPTS or time.monotonic() > started + PATIENCE:
            reason = f"{failure.strerror}; gave up after {attempts} attempts"
            _given_up.clear()
            _given_up[url, kind] = time.monotonic() + RESPITE, reason
            raise RemoteError(errno.EIO, reason)
        time.sleep(FIRST_PAUSE * 2 ** (attempts - 1) * random.uniform(1, 1.5))


def _within(seconds: float, work: Callable[[], T]) -> T:
    """Not every protocol has a time limit of its own, so the work gets a thread that can be left behind."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:  # noqa: BLE001
            result.set_exception(error)

    threading.Thread(target=run, name="request", daemon=True).start()
    if not wait([result], seconds).done:
        raise timed_out()
    return result.result()


def _server_for(url: str) -> Server:
    scheme, _, rest = url.partition("://")
    if "::" in scheme or scheme.lower() in _CACHES_ON_DISK:
        raise InvalidInput("a chained or cached URL is not taken, since nothing may be kept on disk")
    settings = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
    try:
        return _connected(f"{scheme.lower()}://{rest.partition('/')[0]}", os.getpid(), settings)
    except ImportError as error:
        is_in_extra = (error.name or "").partition(".")[0] in _OF_THE_EXTRA
        raise RemoteError(errno.ENOPKG, NO_EXTRA if is_in_extra else str(error)) from None


@lru_cache(16)
def _connected(top: str, pid: int, settings: object) -> Server:
    """A connection serves one process, and holds the credentials that the environment had."""
    scheme = top.partition(":")[0]
    if is_http(top):
        from formats.remote.web import WebServer

        return WebServer()
    if scheme in ("s3", "s3a"):
        from formats.remote.s3 import S3Server

        return S3Server(top)
    if scheme in ("sftp", "ssh"):
        from formats.remote.sftp import SftpServer

        return SftpServer(top)
    from formats.remote.filesystems import FilesystemServer

    return FilesystemServer(top)
