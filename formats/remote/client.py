"""GET requests through urllib3, with redirects, passwords and proxies treated as curl treats them."""

import errno
import http.client
import netrc
import os
import re
import ssl
import string
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any
from urllib.parse import SplitResult, quote, unquote, unquote_to_bytes, urljoin, urlsplit

import urllib3
from urllib3.contrib.socks import SOCKSProxyManager

from formats.remote.protocol import CONNECTIONS, STALL, RemoteError
from formats.remote.proxies import proxy_for
from formats.remote.replies import Reply, finished, retry_after
from formats.remote.urls import is_http

MAX_REDIRECTS = 20

_TARGET = "Request-Target"
_IN_A_URL = "%/:?#[]@!$&'()*+,;="
_TOP = re.compile("^[^:/]*://[^/?#]*")


def escaped(url: str) -> str:
    """Return a typed URL as it is sent. What is percent-encoded already stays as it is."""
    rest = _TOP.sub("", url)
    return url.removesuffix(rest) + quote(rest, _IN_A_URL, errors="surrogateescape")


class Client:
    def __init__(self) -> None:
        self._pools = cache(self._new_pools)

    @contextmanager
    def get(self, url: str, headers: dict[str, str], start: str | None = None) -> Iterator[tuple[Reply, str]]:
        """Yield the last reply and its URL. `start` is where the redirects of `url` have led before."""
        given, url = urlsplit(url), start or escaped(url)
        for _ in range(MAX_REDIRECTS):
            with finished(self._send(url, headers, given)) as reply:
                if not (reply.status // 100 == 3 and "Location" in reply.headers):
                    yield reply, url
                    return
            time.sleep(min(STALL, retry_after(reply.headers)))
            # Only what a request line cannot hold is escaped, since a signature covers the spelling.
            url = urljoin(url, quote(reply.headers["Location"].strip(), string.punctuation, "latin-1"))
            if not is_http(url):
                raise RemoteError(errno.EIO, "the server redirects to another protocol")
        raise RemoteError(errno.EIO, "the server redirects in a circle")

    def _send(self, url: str, headers: dict[str, str], given: SplitResult) -> Reply:
        """The password of the URL that was given goes to no other server."""
        parts = urlsplit(url)
        target = _TOP.sub("", url).partition("#")[0].removeprefix("/")
        headers = headers | {_TARGET: target, "Accept-Encoding": "identity", "User-Agent": "sixfs"}
        login = _login_in(parts) or (_origin(parts) == _origin(given) and _login_in(given))
        with suppress(RemoteError):
            if login := login or _login_in_netrc(parts):
                headers["Authorization"] = _basic(login)
        proxy = proxy_for(parts.scheme, parts.hostname or "")
        pools = self._pools(proxy, "https" in (parts.scheme, (proxy or "")[:5]))
        top = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}/"
        reply = pools.request("GET", top, headers=headers, redirect=False, preload_content=False)
        if reply.status == 401 and not login:
            _login_in_netrc(parts)  # now it matters whether that file can be read
        return reply

    def _new_pools(self, proxy: str | None, needs_tls: bool) -> urllib3.PoolManager:
        settings: dict[str, Any] = {"timeout": STALL, "retries": False, "maxsize": CONNECTIONS}
        settings |= {"ssl_context": self._tls} if needs_tls else {}
        pools: urllib3.PoolManager
        if not proxy:
            pools = urllib3.PoolManager(**settings)
        elif (parts := urlsplit(proxy)).scheme.startswith("socks"):
            user, password = (unquote(part or "") or None for part in (parts.username, parts.password))
            pools = SOCKSProxyManager(
                f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}", user, password, **settings
            )
        else:
            headers = {"Proxy-Authorization": _basic(login)} if (login := _login_in(parts)) else {}
            pools = urllib3.ProxyManager(proxy, proxy_headers=headers, **settings)
        pools.pool_classes_by_scheme = {
            scheme: _verbatim(pool) for scheme, pool in pools.pool_classes_by_scheme.items()
        }
        return pools

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        """One for all connections, since loading the system's certificates takes longer than a handshake."""
        return ssl.create_default_context()


class _FinalReply(http.client.HTTPResponse):
    def begin(self) -> None:
        """http.client skips no interim reply but 100."""
        super().begin()
        while self.status < 200:
            self.headers = None  # type: ignore[assignment]
            super().begin()


def _verbatim(pool: Any) -> Any:
    """urllib3 respells a URL's escapes. So it is asked for "/", and the rest comes past it as a header."""

    class Connection(pool.ConnectionCls):  # type: ignore[misc]
        response_class = _FinalReply

        def request(self, method: str, url: str, *, headers: dict[str, str], **options: Any) -> None:
            headers = dict(headers)
            super().request(method, url + headers.pop(_TARGET), headers=headers, **options)

    return type(pool.__name__, (pool,), {"ConnectionCls": Connection})


def _origin(url: SplitResult) -> object:
    return url.scheme, url.hostname, url.port or {"http": 80, "https": 443}[url.scheme]


def _login_in(url: SplitResult) -> bytes | None:
    user, colon, password = url.netloc.rpartition("@")[0].partition(":")
    return unquote_to_bytes(os.fsencode(f"{user}:{password}")) if user or colon else None


def _login_in_netrc(url: SplitResult) -> bytes | None:
    path = os.environ.get("NETRC") or os.path.expanduser("~/.netrc")
    try:
        found = netrc.netrc(path).authenticators(url.hostname or "")
    except FileNotFoundError:
        return None
    except netrc.NetrcParseError as error:  # its message may quote a password
        raise _bad_netrc(path, f"line {error.lineno} has a stray word, or a byte order mark") from None
    except (OSError, UnicodeError) as error:
        raise _bad_netrc(path, getattr(error, "strerror", "it is not UTF-8")) from None
    return found and f"{found[0]}:{found[2]}".encode()


def _bad_netrc(path: str, cause: str) -> RemoteError:
    return RemoteError(errno.EACCES, f"the server wants a password, and {path} is of no use: {cause}")


def _basic(login: bytes) -> str:
    return f"Basic {b64encode(login).decode()}"
