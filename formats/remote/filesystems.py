"""Any other protocol that fsspec knows, through its common interface."""

import errno
import os
import posixpath
import threading
import time
from collections.abc import Iterator
from contextlib import nullcontext
from datetime import datetime
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec

from formats.errors import InvalidInput
from formats.remote.protocol import (
    Named,
    Passing,
    RemoteError,
    Replaced,
    Resource,
    cut_short,
    invalid_url,
    is_recent,
)
from formats.remote.urls import path_of, without_secrets

LONGEST_CALL = 120

Info = dict[str, Any]

_TAGS = ("ETag", "etag", "generation")
_TIMES = ("mtime", "LastModified", "last_modified", "updated", "modify", "created")
"""Each filesystem has its own names for these."""


class FilesystemServer:
    def __init__(self, top: str) -> None:
        """`top` is a URL with no path."""
        try:
            self._is_async = fsspec.get_filesystem_class(top.partition(":")[0]).async_impl
        except ValueError:
            raise InvalidInput(f"fsspec knows no protocol {top.partition(':')[0]!r}") from None
        self._top = top
        self._limit = {"timeout": LONGEST_CALL} if self._is_async else {}  # the others have their own
        self._connection: tuple[Any, str] | None = None
        self._turn = threading.RLock()  # a synchronous filesystem serves one thread at a time

    def stat(self, url: str) -> Resource:
        return _entry(url, self._call("info", url)[0])

    def listing(self, url: str) -> Iterator[Named]:
        """Symlinks are left out, and so is the empty object by which a store may mark the folder itself."""
        infos, path = self._call("ls", url, detail=True)
        for info in infos:
            above, _, name = info["name"].rpartition("/")
            is_entry = above.strip("/") == path.strip("/") and name not in ("", ".", "..")
            if is_entry and info["type"] in ("file", "directory") and not info.get("islink"):
                yield name, _entry(f"{url.rstrip('/')}/{name}", info)

    def read(self, resource: Resource, start: int, stop: int) -> bytes:
        """No common call asks for one version, so the file is looked at again once it has been read."""
        data: bytes = self._call("cat_file", resource.url, start=start, end=stop)[0]
        if ((now := self.stat(resource.url)).size, now.version) != (resource.size, resource.version):
            raise Replaced
        if len(data) != stop - start:
            raise cut_short()
        return data

    def explain(self, error: Exception) -> OSError:
        for kind, code in ((FileNotFoundError, errno.ENOENT), (PermissionError, errno.EACCES)):
            if isinstance(error, kind):
                return RemoteError(code, os.strerror(code))
        words = without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        password = self._top.partition("://")[2].rpartition("@")[0].partition(":")[2]
        for secret in filter(None, (password, unquote(password))):
            words = words.replace(secret, "***")
        if isinstance(error, ValueError):  # it may quote a part of a password that was taken for a port
            return invalid_url()
        return (
            Passing(words[:200])
            if isinstance(error, OSError | EOFError)
            else RemoteError(errno.EIO, words[:200])
        )

    def _connect(self) -> tuple[Any, str]:
        """Return the filesystem, and the path of `top` in it. fsspec does not decode a password."""
        top, login = urlsplit(self._top), {}
        if top.password and "%" in top.netloc:
            login = {"username": unquote(top.username or ""), "password": unquote(top.password)}
        url = f"{top.scheme}://{top.netloc.rpartition('@')[2]}" if login else self._top
        filesystem, path = fsspec.url_to_fs(f"{url}/", skip_instance_cache=True, **login)
        filesystem.dircache.use_listings_cache = False  # not every one takes this as an option
        return filesystem, path

    def _call(self, method: str, url: str, **options: object) -> tuple[Any, str]:
        """Return the result and the path. fsspec gets no URL of a file, as it would cut that at a "#"."""
        with nullcontext() if self._is_async else self._turn:
            with self._turn:
                filesystem, top = self._connection = self._connection or self._connect()
            path = posixpath.join(top, path_of(url)).rstrip("/") or top
            try:
                return getattr(filesystem, method)(path, **options, **self._limit), path
            except Exception as error:
                if not self._is_async and isinstance(self.explain(error), Passing):
                    self._connection = None  # the next attempt makes a new one
                raise


def _entry(url: str, info: Info) -> Resource:
    if info["type"] == "directory":
        return Resource(url, is_folder=True)
    tag, when = (next((info[name] for name in names if info.get(name)), None) for names in (_TAGS, _TIMES))
    seconds = when.timestamp() if isinstance(when, datetime) else when if isinstance(when, float | int) else 0
    recent = not tag and is_recent(seconds, time.time())
    return Resource(
        url, False, int(info["size"]), str(tag or when or "").strip('"'), int(seconds * 10**9), recent
    )
