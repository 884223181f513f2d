"""What is asked of a server, whatever its protocol, and the ways in which that fails."""

import errno
from dataclasses import dataclass, field
from typing import Protocol

STALL = 10
"""A server that sends nothing for this many seconds is not going to."""


@dataclass(frozen=True, slots=True)
class Entry:
    """A folder, or one version of a file."""

    url: str = field(repr=False)
    is_folder: bool = False
    size: int = 0
    version: str | None = None
    """An ETag, or else a time, or empty if the server has neither. None if a listing gave only the name."""
    mtime_ns: int = field(default=0, compare=False)


class Server(Protocol):
    """Each call makes one attempt, and raises whatever its library does."""

    def stat(self, url: str) -> Entry: ...

    def listing(self, url: str) -> dict[str, Entry]: ...

    def read(self, entry: Entry, start: int, stop: int) -> bytes:
        """Raises `Replaced` unless the bytes are of that version."""

    def explain(self, error: Exception) -> OSError:
        """Say what went wrong in words that hold no credential. `Passing` asks for another attempt."""


class RemoteError(OSError):
    """The failure of a request, in our own words."""


class Passing(RemoteError):
    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)


class Replaced(RemoteError):
    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "the file was replaced on the server while it was being read")


def timed_out() -> Passing:
    return Passing("the server did not answer in time")


def cut_short() -> Passing:
    return Passing("the server's reply was cut short")


def invalid_url() -> RemoteError:
    return RemoteError(errno.EINVAL, "not a valid URL; in a password, write / ? # and @ with %")


def ignores_ranges() -> RemoteError:
    return RemoteError(
        errno.EIO, "the server ignores range requests, so it would send the whole file; download it"
    )


def refusal(status: int, words: str) -> RemoteError:
    """The failure that an HTTP status stands for."""
    reason = f"the server answered {status} {words}".rstrip()
    if status in (412, 416):
        return Replaced()
    if status in (408, 425, 429) or (status >= 500 and status != 501):
        return Passing(reason)
    codes = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}
    return RemoteError(codes.get(status, errno.EIO), reason)


def check_range(content_range: str | None, entry: Entry, start: int, stop: int) -> None:
    """Check a reply's header before its body is read. Only the whole file may come with no range."""
    if content_range is None:
        if stop - start < entry.size:
            raise ignores_ranges()
    elif content_range.rpartition("/")[2] not in (str(entry.size), "*"):
        raise Replaced
    elif content_range.partition("/")[0] != f"bytes {start}-{stop - 1}":
        raise RemoteError(errno.EIO, "the server sent another range than the one that was asked for")
