"""What an HTTP reply means, by RFC 9110, whether it comes from a web server or from S3."""

import errno
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

from urllib3 import BaseHTTPResponse, exceptions

from formats.remote.protocol import (
    MAX_UNRANGED,
    STALL,
    Passing,
    RemoteError,
    Replaced,
    Resource,
    cut_short,
    timed_out,
)

Reply = BaseHTTPResponse

SLOWEST = 4 << 10
"""A body may take a second more for each so many bytes."""
PIECE_SIZE = 1 << 20
SHORT_BODY = 16 << 10

_CONTENT_RANGE = re.compile(r"(?i)bytes\s+(\d{1,30})-(\d{1,30})/(?:(\d{1,30})|\*)", re.ASCII)


class Span(NamedTuple):
    """The part of a file that a reply holds. Either number is None if the reply does not give it."""

    start: int
    stop: int | None
    size: int | None


def span_of(reply: Reply) -> Span:
    if reply.status != 206:
        return Span(0, reply.length_remaining, reply.length_remaining)
    if not (found := _CONTENT_RANGE.fullmatch(reply.headers.get("Content-Range", "").strip())):
        raise _other_range()
    return Span(int(found[1]), int(found[2]) + 1, int(found[3]) if found[3] else None)


def bytes_of(reply: Reply, resource: Resource, start: int, stop: int) -> bytes:
    """Take a range's bytes from a reply, which may hold more than was asked for, or only the first few."""
    span, version = span_of(reply), version_of(reply.headers)
    if (version and resource.version and version != resource.version) or span.size not in (
        None,
        resource.size,
    ):
        raise Replaced
    end = resource.size if span.stop is None else span.stop
    if not span.start <= start < end:
        raise _other_range()
    if start - span.start > MAX_UNRANGED:
        raise Passing(no_ranges().args[1])  # a cache may do so only while it lacks the file
    parts, position = [], span.start
    for piece in body_of(reply):
        parts.append(memoryview(piece)[max(0, start - position) : max(0, stop - position)])
        position += len(piece)
        if position > end:
            raise Replaced if span.stop is None else _other_range()
        if stop <= position < end:
            break
    if position < min(stop, end):
        raise cut_short()
    return b"".join(parts)


def body_of(reply: Reply, *, decoded: bool = False) -> Iterator[bytes]:
    due = time.monotonic() + STALL
    while piece := reply.read1(PIECE_SIZE, decoded):
        if time.monotonic() > (due := due + len(piece) / SLOWEST):
            raise timed_out()
        yield piece


@contextmanager
def finished(reply: Reply) -> Iterator[Reply]:
    """Afterwards the connection is used again if little of the body is left, and is closed otherwise."""
    try:
        yield reply
        if reply.length_remaining is not None and reply.length_remaining <= SHORT_BODY:
            with suppress(exceptions.HTTPError, Passing):
                list(body_of(reply))
    finally:
        reply.close()
        reply.release_conn()


def version_of(headers: Mapping[str, str]) -> str:
    return bare_tag(headers.get("ETag", "")) or headers.get("Last-Modified", "")


def bare_tag(etag: str) -> str:
    return etag.strip().removeprefix("W/").strip('"')


def time_in(headers: Mapping[str, str], name: str) -> int:
    """Read a header that holds a date. The result is 0 if it does not."""
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(headers.get(name, "")):
            return mktime_tz(parts)
    return 0


def now_of(headers: Mapping[str, str]) -> float:
    """The time by the server's clock."""
    return time_in(headers, "Date") or time.time()


def retry_after(headers: Mapping[str, str]) -> float:
    if (seconds := headers.get("Retry-After", "").strip()).isdecimal():
        return int(seconds[:9])
    return max(0, time_in(headers, "Retry-After") - now_of(headers))


def refusal(status: int, words: str, headers: Mapping[str, str]) -> RemoteError:
    """The failure that a status stands for."""
    reason = f"the server answered {status} {words}".rstrip()
    if status in (412, 416):
        return Replaced()
    if (pause := retry_after(headers)) or status in (408, 425, 429) or (status >= 500 and status != 501):
        return Passing(reason, pause)
    codes = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 407: errno.EACCES, 410: errno.ENOENT}
    return RemoteError(codes.get(status, errno.EIO), reason)


def no_ranges() -> RemoteError:
    limit = f"the file is over the limit of {MAX_UNRANGED >> 20} MiB for that"
    return RemoteError(errno.EIO, f"the server ignores range requests, and {limit}; download it")


def _other_range() -> RemoteError:
    return RemoteError(errno.EIO, "the server sent another range than the one that was asked for")
