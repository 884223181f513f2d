"""The proxy variables, as curl reads them."""

import errno
import ipaddress
import os
from contextlib import suppress
from urllib.parse import urlsplit

from formats.remote.protocol import RemoteError

SCHEMES = ("http", "https", "socks4", "socks4a", "socks5", "socks5h")


def proxy_for(scheme: str, host: str) -> str | None:
    """Return the proxy's URL, with a scheme and a port.

    `HTTP_PROXY` is not read, since a CGI program gets a request's `Proxy` header under that name.
    """
    own = ["http_proxy"] if scheme == "http" else ["https_proxy", "HTTPS_PROXY"]
    proxy = _first(*own, "all_proxy", "ALL_PROXY")
    if not proxy or _is_exempt(host, _first("no_proxy", "NO_PROXY")):
        return None
    with suppress(ValueError):
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        port = "" if parts.port else ":443" if parts.scheme == "https" else ":1080"
        if parts.scheme in SCHEMES and parts.hostname:
            return f"{parts.scheme}://{parts.netloc}{port}"
    raise RemoteError(
        errno.EINVAL, "a proxy variable is not of the form [SCHEME://][USER:PASSWORD@]HOST[:PORT]"
    )


def _first(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _is_exempt(host: str, no_proxy: str) -> bool:
    """An address is looked for in the list's networks, and a name in its domains."""
    patterns = no_proxy.lower().replace(",", " ").split()
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        name = f".{host.removesuffix('.')}"
        return no_proxy == "*" or any(name.endswith(f".{pattern.strip('.')}") for pattern in patterns)
    for pattern in patterns:
        with suppress(ValueError):
            if address in ipaddress.ip_network(pattern, strict=False):
                return True
    return no_proxy == "*"
