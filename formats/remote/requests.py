"""Requests to a server of any protocol. What is passing is tried again, for a bounded time."""

import errno
import os
import random
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from operator import methodcaller
from typing import TypeVar

from formats.blocking import may_block
from formats.errors import InvalidInput
from formats.names import named_apart, spelled
from formats.remote.protocol import (
    MAX_UNRANGED,
    Named,
    Passing,
    RemoteError,
    Replaced,
    Resource,
    Server,
    timed_out,
)
from formats.remote.urls import S3_SCHEMES, SFTP_SCHEMES, is_http

T = TypeVar("T")

ATTEMPTS = 6
FIRST_PAUSE = 0.1
PATIENCE = 15
"""No new attempt starts after this many seconds."""
TIME_LIMIT = 120
"""In seconds, for a listing or a range that takes many replies."""
SMALL_FILE = 1 << 20
RESPITE = 1.0
"""A request that was given up fails at once for this long, since the kernel repeats a read that fails."""

NO_EXTRA = "this URL needs the extra sixfs[remote]; in a clone of sixfs, run: pip install '.[remote]'"
_OF_THE_EXTRA = ("botocore", "fsspec", "socks", "urllib3")
_CACHES_ON_DISK = ("simplecache", "filecache", "blockcache", "cached")
_connecting = threading.Lock()  # or threads that start together would each make a server
_given_up: dict[object, tuple[float, str]] = {}


def stat(url: str) -> Resource:
    """A version that was made this second is not trusted until that second has passed.

    If the file has changed again by then, it stays marked as recent, and so equals no later version. Two
    ranges of it could be of two contents, so it is fetched in one piece, unless it is a large one that grows.
    """
    first = _request(url, "stat", lambda server: server.stat(url))
    if not first.is_recent:
        return first
    time.sleep(max(0, _first_seen(first) + 1 - time.monotonic()))
    resource = _request(url, "stat", lambda server: server.stat(url))
    if resource == first:
        return replace(resource, is_recent=False)
    if not resource.is_recent or resource.size > max(first.size, SMALL_FILE):
        return resource
    if resource.size > MAX_UNRANGED:
        raise RemoteError(
            errno.EBUSY, "the file is being rewritten on the server; try again when that has ended"
        )
    return replace(resource, has_ranges=False)


def listing(url: str) -> dict[str, Resource]:
    """A folder's entries, each under a name that a file can have. Some lack details: see `detailed`."""

    def attempt(server: Server) -> list[Named]:
        started = time.monotonic()
        return [_in_time(named, started) for named in server.listing(url)]

    def rank(named: Named) -> tuple[bool, bool, str]:
        return spelled(named[0]) != named[0], not named[1].is_folder, named[0]

    found = sorted(_request(url, "listing", attempt), key=rank)
    return named_apart((spelled(name), resource) for name, resource in found)


def detailed(resource: Resource) -> Resource:
    return resource if resource.is_detailed else stat(resource.url)


def read(resource: Resource, start: int, stop: int) -> bytes:
    parts: list[bytes] = []
    started = time.monotonic()
    try:
        while start < stop:  # a server may send less than was asked for
            _in_time(None, started)
            parts.append(_request(resource.url, "read", methodcaller("read", resource, start, stop)))
            start += len(parts[-1])
    except RemoteError as error:
        raise RemoteError(*Replaced().args) if error.errno == errno.ENOENT else error from None
    return b"".join(parts)


def _request(url: str, kind: str, attempt: Callable[[Server], T]) -> T:
    """urllib3 and botocore repeat a request only until its headers have come, so the repeating is here."""
    may_block()
    until, reason = _given_up.get((url, kind), (0, ""))
    if time.monotonic() < until:
        raise RemoteError(errno.EIO, reason)
    server, deadline, failures = _server_for(url), time.monotonic() + PATIENCE, 0
    while True:
        try:
            return attempt(server)
        except Exception as error:  # noqa: BLE001
            failure = error if isinstance(error, RemoteError) else server.explain(error)
        if not isinstance(failure, Passing):
            raise RemoteError(failure.errno, failure.strerror)
        failures += failure.retry_after < 1
        pause = failure.retry_after + FIRST_PAUSE * 2 ** (failures - 1) * random.uniform(1, 1.5)
        if failures == ATTEMPTS or time.monotonic() + pause > deadline:
            raise _give_up((url, kind), failure, failures)
        time.sleep(pause)


def _give_up(request: object, failure: Passing, attempts: int) -> RemoteError:
    if failure.retry_after >= 1:
        reason = f"{failure.strerror}, and asks for a pause of {failure.retry_after:.0f} s"
    else:
        reason = f"{failure.strerror}; gave up after {attempts} attempts"
    now = time.monotonic()
    for other, (until, _) in list(_given_up.items()):
        if until < now:
            _given_up.pop(other, None)
    _given_up[request] = now + max(RESPITE, failure.retry_after), reason
    return RemoteError(errno.EIO, reason)


def _in_time(result: T, started: float) -> T:
    if time.monotonic() > started + TIME_LIMIT:
        raise RemoteError(*timed_out().args)
    return result


@lru_cache(1024)
def _first_seen(resource: Resource) -> float:
    return time.monotonic()


def _server_for(url: str) -> Server:
    scheme, _, rest = url.partition("://")
    if "::" in scheme or scheme.lower() in _CACHES_ON_DISK:
        raise InvalidInput("a chained or cached URL is not taken, since nothing may be kept on disk")
    settings = frozenset(item for item in os.environ.items() if item[0].startswith(("AWS_", "FSSPEC_")))
    try:
        with _connecting:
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
    if scheme in S3_SCHEMES:
        from formats.remote.s3 import S3Server

        return S3Server(top)
    if scheme in SFTP_SCHEMES:
        from formats.remote.sftp.server import SftpServer

        return SftpServer(top)
    from formats.remote.filesystems import FilesystemServer

    return FilesystemServer(top)
