"""Telling a URL from a path, and showing one without its credentials."""

import os
import re
from urllib.parse import unquote

S3_SCHEMES = ("s3", "s3a")
SFTP_SCHEMES = ("sftp", "ssh")
VERSION_ID = "?versionId="

_SCHEME = r"(?:[A-Za-z][A-Za-z0-9]*::)*[A-Za-z][A-Za-z0-9+.-]+://"
_HOST_AND_PORT = r"(?:\[[^\]/]*\]|[^:/?#]*)(?::[0-9]+)?"


def is_url(file: object) -> bool:
    """A path that only looks like a URL, and exists, stays a path."""
    return (
        isinstance(file, str)
        and "://" in file
        and bool(re.match(_SCHEME, file))
        and not os.path.lexists(file)
    )


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def path_of(url: str) -> str:
    """What follows the host and its slash, as it stands."""
    return url.partition("://")[2].partition("/")[2]


def shown(url: str) -> str:
    """Return a URL without its user, password and query, where a token may be. Other text is unchanged."""
    if not (scheme := re.match(_SCHEME, url)):
        return url
    rest = url[scheme.end() :]
    authority = re.split("[/?#]", rest)[0]
    user, _, host = authority.rpartition("@")
    if "@" in rest and (":" in user or not re.fullmatch(_HOST_AND_PORT, host)):
        # A password with a slash or an @ in it makes no URL, but is no less of a secret.
        after = rest[rest.index("@") :]
        rest = after[re.split("[?#]", after)[0].rindex("@") + 1 :]
    else:
        rest = host + rest[len(authority) :]
    return _without_query(scheme[0] + rest)


def without_secrets(text: str) -> str:
    """Return a message in which each URL is as `shown` gives it."""
    if "://" not in text:
        return text
    return re.sub(rf"{_SCHEME}\S*?(?=[:;,)'\"]*(?:\s|$))", lambda match: shown(match[0]), text)


def name_of(file: str) -> str:
    """The last part of a path or a URL."""
    has_path = re.match(rf"{_SCHEME}[^/?#]*/+[^/]", file)
    name = (_without_query(file) if has_path else shown(file)).rstrip("/").rpartition("/")[2]
    return unquote(name, errors="surrogateescape").replace("/", "%2F") if is_http(file) else name


def _without_query(url: str) -> str:
    """Outside HTTP a "?" is a part of a name, unless the protocol takes options after one."""
    scheme = url.partition(":")[0].lower()
    if scheme in (*SFTP_SCHEMES, "file"):
        return url
    start = "[?#]" if is_http(url) else r"\?(?=versionId=|X-Amz-)" if scheme in S3_SCHEMES else r"\?(?=\w+=)"
    return re.split(start, url)[0]
