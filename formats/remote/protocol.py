"""What is asked of a server, whatever its protocol, and the ways in which that fails."""

import errno
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

STALL = 10
"""A server that sends nothing for this many seconds is not going to."""
CONNECTIONS = 32
"""So many are kept open to one HTTP or S3 server."""
MAX_UNRANGED = 32 << 20
"""The most that is fetched of a file which cannot be read by ranges."""
CLOCK_SKEW = 60
"""A file's time that is further in the future than this many seconds was set by hand."""


@dataclass(slots=True)
class Location:
    """Where a URL's redirects led. It is renewed when it stops working, as a signed URL does."""

    url: str | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class Resource:
    """A folder, or one version of a file."""

    url: str = field(repr=False)
    is_folder: bool = False
    size: int = 0
    version: str | None = None
    """An ETag, or else a time, or empty if the server has neither. None if a listing gave only the name."""
    mtime_ns: int = field(default=0, compare=False)
    is_recent: bool = False
    """Whether the second of its time is still running, so that other content may yet get this version."""
    has_ranges: bool = field(default=True, compare=False)
    """If not, it is fetched in one piece."""
    location: Location = field(default_factory=Location, compare=False)

    @property
    def is_detailed(self) -> bool:
        """Whether it can be used with no further request."""
        return self.is_folder or not (self.version is None or self.is_recent)


Named = tuple[str, Resource]


class Server(Protocol):
    """Each call makes one attempt within a bounded time, and raises whatever its library does."""

    def stat(self, url: str) -> Resource: ...

    def listing(self, url: str) -> Iterator[Named]:
        """The names are the server's own. They may repeat, or be ones that no file can have."""

    def read(self, resource: Resource, start: int, stop: int) -> bytes:
        """Read at least the first byte of the range. Raises `Replaced` unless it is of that version."""

    def explain(self, error: Exception) -> OSError:
        """Say what went wrong in words that hold no credential. `Passing` asks for another attempt."""


class RemoteError(OSError):
    """The failure of a request, in our own words."""


class Passing(RemoteError):
    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(errno.EIO, reason)
        self.retry_after = retry_after


class Replaced(RemoteError):
    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "the file was replaced on the server while it was being read")


def timed_out() -> Passing:
    return Passing("the server did not answer in time")


def cut_short() -> Passing:
    return Passing("the server's reply was cut short")


def invalid_url() -> RemoteError:
    return RemoteError(errno.EINVAL, "not a valid URL; in a password, write / ? # and @ with %")


def is_recent(mtime: float, now: float) -> bool:
    """Whether a time in whole seconds may still be given to another change."""
    return mtime % 1 == 0 and -CLOCK_SKEW < now - mtime < 1
