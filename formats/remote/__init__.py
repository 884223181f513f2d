"""Files on a server, read by ranges. Nothing heavy is imported until a URL is opened."""

from contextlib import AbstractContextManager
from typing import cast

from formats import source
from formats.paths import StrPath
from formats.remote.urls import is_url
from formats.source import Source

__all__ = ["open"]


def open(url: str) -> Source:
    """The file as it is now. Once it has been replaced, a read that needs the server fails with ESTALE."""
    from formats.remote import requests
    from formats.remote.ranges import RemoteSource

    return RemoteSource(requests.stat(url))


def opened(file: StrPath | Source) -> AbstractContextManager[Source]:
    """As `formats.source.opened`, for a URL too."""
    return source.opened(open(cast(str, file)) if is_url(file) else file)
