"""Bytes with random access: what every reader takes, and what decoded content is."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol, Self

from formats.blocking import may_block
from formats.errors import Damaged
from formats.paths import StrPath, reachable

__all__ = ["BytesSource", "FileSource", "Source", "chunks"]

CHUNK_SIZE = 1 << 20

Progress = Callable[[int], None]
"""Called with the number of bytes dealt with since the last call."""


class Source(Protocol):
    """A run of bytes that any number of threads may read at once."""

    @property
    def size(self) -> int: ...

    def read_at(self, offset: int, length: int) -> bytes:
        """Return `length` bytes, or fewer only where `size` comes first."""
        ...


class Closing:
    """A context manager that owns whatever is pushed on `_resources`."""

    _stack: ExitStack | None = None

    def __init__(self) -> None:
        return

    @property
    def _resources(self) -> ExitStack:
        """It is made on first use, since what is opened for every request closes its parts by itself."""
        if self._stack is None:
            self._stack = ExitStack()
        return self._stack

    def close(self) -> None:
        if self._stack is not None:
            self._stack.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class BytesSource:
    """Bytes in memory."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.size = len(data)

    def read_at(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


class FileSource(Closing):
    """A regular file, at the size that it had when it was opened.

    It is read with pread, never mmap, so a file that shrinks gives an error and not a SIGBUS.
    """

    def __init__(self, path: StrPath | int, *, dir_fd: int | None = None) -> None:
        """A descriptor is duplicated. With `dir_fd`, `path` is a name in it, and no symlink is followed."""
        # O_NONBLOCK, or opening a FIFO would wait for a writer.
        flags = os.O_RDONLY | os.O_NONBLOCK | (0 if dir_fd is None else os.O_NOFOLLOW)
        path = reachable(path) if dir_fd is None and not isinstance(path, int) else path
        try:
            self.fd = os.dup(path) if isinstance(path, int) else os.open(path, flags, dir_fd=dir_fd)
        except BlockingIOError:  # a save holds a lease, which only a regular file can have
            assert not isinstance(path, int)
            may_block()
            self.fd = os.open(path, flags & ~os.O_NONBLOCK, dir_fd=dir_fd)
        self.status = os.fstat(self.fd)
        self.size = self.status.st_size
        if not stat.S_ISREG(self.status.st_mode):
            self.close()
            code = errno.EISDIR if stat.S_ISDIR(self.status.st_mode) else errno.EINVAL
            raise OSError(code, "not a regular file", path)

    def read_at(self, offset: int, length: int) -> bytes:
        return pread_exactly(self.fd, offset, min(length, self.size - offset))

    def catch_up(self) -> None:
        """Take in what has been appended since it was opened."""
        self.size = max(self.size, os.fstat(self.fd).st_size)

    def close(self) -> None:
        if self._stack:
            super().close()
        fd, self.fd = self.fd, -1  # a late read must fail, not reach whichever file gets the number next
        if fd >= 0:
            os.close(fd)


def pread_exactly(fd: int, offset: int, length: int) -> bytes:
    if length <= 0:
        return b""
    data = os.pread(fd, length, offset)
    while len(data) < length:
        more = os.pread(fd, length - len(data), offset + len(data))
        if not more:
            raise Damaged("the file was cut short while it was being read")
        data += more
    return data


@contextmanager
def opened(file: StrPath | Source) -> Iterator[Source]:
    """A path as a `Source` that is closed afterwards. A `Source` stays its owner's to close."""
    if isinstance(file, str | os.PathLike):
        with FileSource(file) as source:
            yield source
    else:
        yield file


def read_exact(source: Source, offset: int, length: int, what: str) -> bytes:
    """Read a structure whose place came from the file, and so may lie outside it."""
    if offset < 0 or length < 0 or offset + length > source.size:
        raise Damaged(f"{what} runs past the end of the file")
    return source.read_at(offset, length)


def view_at(source: Source, offset: int, length: int) -> bytes | memoryview:
    """As `read_at`, with no copy if the source has a `view_at` of its own."""
    read: Callable[[int, int], bytes | memoryview] = getattr(source, "view_at", source.read_at)
    return read(offset, length)


def caught_up(source: Source) -> int:
    """Return the size, with all that was appended meanwhile if the source has a `catch_up`."""
    getattr(source, "catch_up", lambda: None)()
    return source.size


def is_remote(source: Source) -> bool:
    """Whether a read mostly waits for a server, so that it pays to make several at once."""
    return getattr(source, "is_remote", False)


def chunks(source: Source, size: int = CHUNK_SIZE) -> Iterator[bytes]:
    """All of a source, in order. An empty one is still read once, so that it can fail its checks."""
    for offset in range(0, source.size or 1, size):
        if chunk := source.read_at(offset, size):
            yield chunk
