"""Files and folders on a web server."""

import errno
import os
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import quote, unquote, urljoin, urlsplit

import socks
from urllib3 import exceptions

from formats.remote import replies
from formats.remote.client import Client, escaped
from formats.remote.protocol import (
    MAX_UNRANGED,
    Location,
    Named,
    Passing,
    RemoteError,
    Replaced,
    Resource,
    cut_short,
    invalid_url,
    is_recent,
    timed_out,
)
from formats.remote.replies import Reply

MAX_PAGE_SIZE = 64 << 20


class WebServer:
    def __init__(self) -> None:
        self._client = Client()

    def stat(self, url: str) -> Resource:
        """It asks for one byte, since a presigned URL allows no HEAD."""
        with self._client.get(url, {"Range": "bytes=0-0"}) as (reply, led):
            headers = reply.headers
            if reply.status != 416:
                _check_status(reply, led)
            is_page = headers.get("Content-Type", "").lower().startswith("text/html")
            if is_page and urlsplit(led).path[-1:] in ("", "/"):
                return Resource(url, is_folder=True)
            size = 0 if reply.status == 416 else self._size(reply, url, led)
        has_ranges = reply.status == 206 or (size > MAX_UNRANGED and headers.get("Accept-Ranges") == "bytes")
        if size > MAX_UNRANGED and not has_ranges:
            raise replies.no_ranges()
        version, mtime = replies.version_of(headers), replies.time_in(headers, "Last-Modified")
        recent = is_recent(mtime, replies.now_of(headers))
        location = Location(None if led == escaped(url) else led)
        return Resource(url, False, size, version, mtime * 10**9, recent, has_ranges, location)

    def listing(self, url: str) -> Iterator[Named]:
        """The links of the folder's page that lead one level down, as those of nginx's `autoindex` do."""
        parts = urlsplit(url)
        folder = parts._replace(path=parts.path.rstrip("/") + "/")
        with self._client.get(folder.geturl(), {}) as (reply, led):
            _check_status(reply, led)
            page = bytearray()
            for piece in replies.body_of(reply, decoded=True):
                page += piece
                if len(page) > MAX_PAGE_SIZE:
                    limit = f"the limit of {MAX_PAGE_SIZE >> 20} MiB"
                    raise RemoteError(errno.EIO, f"the folder's page is over {limit}")
        links = _Links(page.decode(errors="surrogateescape")).targets
        names = set(filter(None, (_name_below(led, link) for link in links)))
        for name in names - {name[:-1] for name in names if name.endswith("/")}:  # a folder may have both
            below = folder._replace(path=folder.path + quote(name, errors="surrogateescape")).geturl()
            yield name.removesuffix("/"), Resource(below, is_folder=name.endswith("/"))

    def read(self, resource: Resource, start: int, stop: int) -> bytes:
        """Stay where the redirects led, since each mirror has ETags of its own. Ask anew if that fails."""
        try:
            return self._read(resource, start, stop, resource.location.url)
        except Exception as error:
            failure = error if isinstance(error, RemoteError) else self.explain(error)
            if not resource.location.url or (isinstance(failure, Passing) and failure.retry_after):
                raise
            try:
                return self._read(resource, start, stop, None)
            except Replaced:
                if not isinstance(failure, Passing):
                    raise
            raise

    def explain(self, error: Exception) -> OSError:
        """urllib3's own messages quote the URL."""
        causes: list[BaseException] = [error]
        while cause := causes[-1].__cause__ or causes[-1].__context__:
            causes.append(cause)
        is_proxy = any(isinstance(one, exceptions.ProxyError | socks.ProxyConnectionError) for one in causes)
        peer = "the proxy" if is_proxy else "the server"
        for cause in causes:
            match cause:
                case ssl.SSLCertVerificationError():
                    return RemoteError(
                        errno.EIO, f"{peer}'s certificate is not trusted: {cause.verify_message}"
                    )
                case ssl.SSLEOFError():
                    return cut_short()
                case ssl.SSLError():
                    return RemoteError(errno.EIO, f"no TLS connection could be made to {peer}")
                case socket.gaierror():
                    return Passing(f"{peer}'s name is not known")
                case TimeoutError():
                    return timed_out()
                case OSError(errno=int(code)):
                    return Passing(f"{peer} cannot be reached: {os.strerror(code)}")
                case OSError() if found := re.match(r"Tunnel connection failed: (\d+)", str(cause)):
                    return replies.refusal(int(found[1]), "from the proxy", {})
        if isinstance(error, ValueError):
            return invalid_url()
        if isinstance(error, exceptions.NewConnectionError):
            return Passing("no connection could be made")
        return cut_short()

    def _read(self, resource: Resource, start: int, stop: int, place: str | None) -> bytes:
        with self._client.get(resource.url, {"Range": f"bytes={start}-{stop - 1}"}, place) as (reply, led):
            _check_status(reply, led)
            data = replies.bytes_of(reply, resource, start, stop)
        resource.location.url = resource.location.url and led
        return data

    def _size(self, reply: Reply, url: str, led: str) -> int:
        """If a reply does not give the size, the place of the last byte does, or else the whole body."""
        if (size := replies.span_of(reply).size) is not None:
            return size
        if reply.status == 206:
            with self._client.get(url, {"Range": "bytes=-1"}, led) as (last, _):
                _check_status(last, led)
                return replies.span_of(last).stop or _length_of(last)
        return _length_of(reply)


class _Links(HTMLParser):
    def __init__(self, page: str) -> None:
        super().__init__()
        self.targets: list[str] = []
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.targets += [value for name, value in attrs if (tag, name) == ("a", "href") and value]


def _name_below(folder: str, link: str) -> str | None:
    """The name in `folder` that a link leads to. That of a folder ends in a slash."""
    with suppress(ValueError):
        top, target = urlsplit(folder), urlsplit(urljoin(folder, link))
        above, path = (unquote(one.path, errors="surrogateescape") for one in (top, target))
        name = path.removeprefix(above)
        servers = {one.netloc.rpartition("@")[2] for one in (top, target)}
        is_there = len(servers) == 1 and path.startswith(above)
        if is_there and "/" not in name[:-1] and name.removesuffix("/") not in ("", ".", ".."):
            return name
    return None


def _length_of(reply: Reply) -> int:
    size = 0
    for piece in replies.body_of(reply):
        if (size := size + len(piece)) > MAX_UNRANGED:
            raise replies.no_ranges()
    return size


def _check_status(reply: Reply, url: str) -> None:
    if reply.status not in (200, 203, 206):
        hint = ", and may not list its folders" * (reply.status == 403 and urlsplit(url).path.endswith("/"))
        raise replies.refusal(reply.status, (reply.reason or "")[:80] + hint, reply.headers)
