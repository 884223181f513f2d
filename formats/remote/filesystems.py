"""Any protocol that fsspec knows, through its common interface."""

import errno
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import unquote

import fsspec

from formats.errors import InvalidInput
from formats.remote.protocol import Entry, Passing, RemoteError, Replaced, invalid_url
from formats.remote.urls import without_secrets

T = TypeVar("T")
Info = dict[str, Any]

_TAGS = ("ETag", "etag", "generation")
_TIMES = ("mtime", "LastModified", "last_modified", "updated", "modify", "created")
"""Each filesystem has its own names for these."""


class FilesystemServer:
    def __init__(self, top: str, **options: object) -> None:
        """`top` is a URL with no path."""
        try:
            self._class = fsspec.get_filesystem_class(top.partition(":")[0])
        except ValueError:
            raise InvalidInput(f"fsspec knows no protocol {top.partition(':')[0]!r}") from None
        self._top = top
        self._options = {"skip_instance_cache": True, **options}
        self._filesystem: Any = None
        self._turn = (
            threading.RLock()
        )  # a synchronous filesystem has one connection, for one thread at a time

    def stat(self, url: str) -> Entry:
        return _entry(url, self._with(lambda filesystem: filesystem.info(self._path(url))))

    def listing(self, url: str) -> dict[str, Entry]:
        """Symlinks are left out, and so is the empty object by which a store may mark the folder itself."""
        path = self._path(url).rstrip("/")
        entries = {}
        for info in self._with(lambda filesystem: filesystem.ls(path or "/", detail=True)):
            above, _, name = info["name"].rpartition("/")
            is_entry = above.strip("/") == path.strip("/") and name not in ("", ".", "..")
            if is_entry and info["type"] in ("file", "directory") and not info.get("islink"):
                entries[name] = _entry(f"{url.rstrip('/')}/{name}", info)
        return entries

    def read(self, entry: Entry, start: int, stop: int) -> bytes:
        """No common call asks for one version, so the file is looked at again once it has been read."""
        data: bytes = self._with(lambda filesystem: filesystem.cat_file(self._path(entry.url), start, stop))
        if self.stat(entry.url) != entry:
            raise Replaced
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

    def _path(self, url: str) -> str:
        return str(self._class._strip_protocol(url))

    def _connect(self) -> Any:
        from_url = self._class._get_kwargs_from_urls(self._top)
        decoded = {name: unquote(from_url[name]) for name in ("username", "password") if from_url.get(name)}
        filesystem = self._class(**from_url | decoded | self._options)
        filesystem.dircache.use_listings_cache = False  # not every one takes this as an option
        return filesystem

    def _with(self, work: Callable[[Any], T]) -> T:
        """Work with the filesystem. If the connection fails, the next attempt makes a new one."""
        with nullcontext() if self._class.async_impl else self._turn:
            with self._turn:
                filesystem = self._filesystem = self._filesystem or self._connect()
            try:
                return work(filesystem)
            except Exception as error:
                if not self._class.async_impl and isinstance(self.explain(error), Passing):
                    self._filesystem = None
                raise


def _entry(url: str, info: Info) -> Entry:
    if info["type"] == "directory":
        return Entry(url, is_folder=True)
    tag, time = (next((info[name] for name in names if info.get(name)), None) for names in (_TAGS, _TIMES))
    seconds = time.timestamp() if isinstance(time, datetime) else time if isinstance(time, float | int) else 0
    return Entry(url, False, int(info["size"]), str(tag or time or "").strip('"'), int(seconds * 10**9))
