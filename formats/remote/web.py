"""HTTP, on fsspec's session.

fsspec's own `cat_file` takes any reply for the range that it asked for, and does not give its version.
"""

import errno
import os
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from html.parser import HTMLParser
from typing import TypeVar, cast
from urllib.parse import quote, unquote, urljoin, urlsplit

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem

from formats.remote.protocol import (
    STALL,
    Entry,
    Passing,
    RemoteError,
    Replaced,
    check_range,
    cut_short,
    ignores_ranges,
    invalid_url,
    refusal,
    timed_out,
)

T = TypeVar("T")
Reply = aiohttp.ClientResponse

MAX_PAGE_SIZE = 64 << 20


class WebServer:
    def __init__(self) -> None:
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=STALL, sock_read=STALL)
        settings = {"timeout": timeout, "trust_env": True}  # which brings in ~/.netrc and the proxies
        self._filesystem = HTTPFileSystem(client_kwargs=settings, encoded=True, skip_instance_cache=True)

    def stat(self, url: str) -> Entry:
        """It asks for one byte, since a presigned URL allows no HEAD."""

        async def take(reply: Reply) -> Entry:
            if reply.status != 416:
                _check_status(reply)
            if reply.url.path.endswith("/") and reply.content_type == "text/html":
                return Entry(url, is_folder=True)
            size = reply.headers.get("Content-Range", "").rpartition("/")[2]
            if reply.status == 416 or reply.content_length == 0:
                size = "0"
            elif reply.status != 206:
                raise ignores_ranges()
            if not size.isdecimal():
                raise RemoteError(errno.EIO, "the server does not say how large the file is")
            await reply.content.read(2)  # so that the connection can be used again
            return Entry(url, False, int(size), _version(reply), _mtime_ns(reply))

        return self._get(url, {"Range": "bytes=0-0"}, take)

    def listing(self, url: str) -> dict[str, Entry]:
        """The links of the folder's page that lead one level down, as those of nginx's `autoindex` do."""
        parts = urlsplit(url)
        folder = parts._replace(path=parts.path.rstrip("/") + "/")

        async def take(reply: Reply) -> tuple[str, str]:
            _check_status(reply)
            page = bytearray()
            async for piece in reply.content.iter_any():
                page += piece
                if len(page) > MAX_PAGE_SIZE:
                    raise RemoteError(
                        errno.EIO, f"the folder's page is over the limit of {MAX_PAGE_SIZE >> 20} MiB"
                    )
            return str(reply.url.with_user(None).with_query(None)), page.decode(errors="surrogateescape")

        base, page = self._get(folder.geturl(), {}, take)
        entries = {}
        for link in _Links(page).targets:
            with suppress(ValueError):
                if name := _name_below(base, link):
                    step = quote(name, safe="/", errors="surrogateescape")
                    below = folder._replace(path=folder.path + step).geturl()
                    entries[name.removesuffix("/")] = Entry(below, is_folder=name.endswith("/"))
        return entries

    def read(self, entry: Entry, start: int, stop: int) -> bytes:
        async def take(reply: Reply) -> bytes:
            _check_status(reply)
            if _version(reply) != entry.version:
                raise Replaced
            if reply.status != 206 and reply.content_length not in (None, entry.size):
                raise Replaced
            check_range(
                reply.headers.get("Content-Range") if reply.status == 206 else None, entry, start, stop
            )
            return await reply.content.readexactly(stop - start)

        return self._get(entry.url, {"Range": f"bytes={start}-{stop - 1}"}, take)

    def explain(self, error: Exception) -> OSError:
        """aiohttp's own messages quote the URL."""
        match error:
            case aiohttp.ClientConnectorCertificateError(
                certificate_error=ssl.SSLCertVerificationError() as cause
            ):
                return RemoteError(
                    errno.EIO, f"the server's certificate is not trusted: {cause.verify_message}"
                )
            case aiohttp.ClientSSLError():
                return RemoteError(errno.EIO, "no TLS connection could be made")
            case aiohttp.TooManyRedirects():
                return RemoteError(errno.EIO, "the server redirects in a circle")
            case aiohttp.InvalidURL() | aiohttp.NonHttpUrlClientError() | ValueError():
                return invalid_url()
            case aiohttp.ClientConnectorDNSError():
                return Passing("the server's name is not known")
            case aiohttp.ClientOSError(errno=int(code)):
                return Passing(os.strerror(code))
            case TimeoutError() | aiohttp.ServerTimeoutError():
                return timed_out()
        return timed_out() if isinstance(error.__cause__, TimeoutError) else cut_short()

    def _get(self, url: str, headers: dict[str, str], take: Callable[[Reply], Awaitable[T]]) -> T:
        filesystem = self._filesystem
        # What is percent-encoded already stays so, or a presigned URL would lose its signature.
        encoded = filesystem.encode_url(quote(url, safe="%/:?#[]@!$&'()*+,;=", errors="surrogateescape"))
        options = dict(filesystem.kwargs)
        options["headers"] = options.get("headers", {}) | headers | {"Accept-Encoding": "identity"}

        async def get() -> T:
            session = await filesystem.set_session()
            async with session.get(encoded, auto_decompress=not headers, **options) as reply:
                return await take(reply)

        return cast(T, sync(filesystem.loop, get))


class _Links(HTMLParser):
    def __init__(self, page: str) -> None:
        super().__init__()
        self.targets: list[str] = []
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.targets += [value for name, value in attrs if (tag, name) == ("a", "href") and value]


def _name_below(folder: str, link: str) -> str | None:
    """The name in `folder` that a link leads to. That of a folder ends in a slash."""
    top, target = urlsplit(folder), urlsplit(urljoin(folder, link))
    above, path = (unquote(one.path, errors="surrogateescape") for one in (top, target))
    name = path.removeprefix(above)
    is_below = target.netloc == top.netloc and path.startswith(above) and "/" not in name[:-1]
    return name if is_below and name.removesuffix("/") not in ("", ".", "..") else None


def _check_status(reply: Reply) -> None:
    if reply.status not in (200, 206):
        hint = ", and may not list its folders" * (reply.status == 403 and reply.url.path.endswith("/"))
        raise refusal(reply.status, (reply.reason or "")[:80] + hint)


def _version(reply: Reply) -> str:
    return reply.headers.get("ETag") or reply.headers.get("Last-Modified", "")


def _mtime_ns(reply: Reply) -> int:
    with suppress(ValueError, OverflowError):
        return int(parsedate_to_datetime(reply.headers.get("Last-Modified", "")).timestamp()) * 10**9
    return 0
