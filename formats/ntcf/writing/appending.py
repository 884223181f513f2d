"""Adds to a table on disk, which is readable at every moment. No byte that was there is changed."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats.errors import InvalidInput
from formats.ntcf.footer import read_footer, read_header
from formats.ntcf.schema import Schema
from formats.ntcf.writing.settings import Settings
from formats.ntcf.writing.writer import StreamSink, Writer
from formats.paths import StrPath
from formats.source import FileSource
from formats.storage.advisory import flock
from formats.storage.pending import created
from formats.storage.syscalls import write_at


class FileSink:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        self.size = self._committed_size = os.fstat(fd).st_size

    def write(self, data: bytes) -> None:
        write_at(self._fd, self.size, data)
        self.size += len(data)

    def commit(self, footer: bytes) -> None:
        os.fsync(self._fd)  # or after a power cut a footer could name segments that never reached the disk
        self.write(footer)
        os.fsync(self._fd)
        self._committed_size = self.size

    def roll_back(self) -> None:
        with suppress(OSError):  # readers recover from the last footer in any case
            if os.fstat(self._fd).st_size > self._committed_size:
                os.ftruncate(self._fd, self._committed_size)


@contextmanager
def appending(
    path: StrPath, schema: Schema | None, settings: Settings, *, wait: bool, mode: int
) -> Iterator[Writer]:
    with _locked(path, schema, settings, wait, mode) as (fd, is_new):
        with FileSource(fd) as source:
            read_header(source)
            footer = read_footer(source)
        if schema is not None and _shape(schema) != _shape(footer.schema):
            raise InvalidInput(f"the table has other columns: {', '.join(_shape(footer.schema))}")
        sink = FileSink(fd)
        writer = Writer.after(footer, sink, settings)
        try:
            yield writer
            writer.checkpoint()
        except BaseException:
            sink.roll_back()
            if is_new and not footer.rows and not writer.rows_committed and _is_at(fd, path):
                os.unlink(path)
            raise


@contextmanager
def _locked(
    path: StrPath, schema: Schema | None, settings: Settings, wait: bool, mode: int
) -> Iterator[tuple[int, bool]]:
    """The table, locked against other appenders, and whether it was made just now."""
    while True:
        is_new = False
        if schema is not None and not os.path.lexists(path):
            with suppress(FileExistsError):
                with created(path, mode=mode) as stream:
                    Writer.of_new_table(StreamSink(stream), schema, settings).checkpoint()
                is_new = True
        fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        try:
            if not flock(fd, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB)):
                raise BlockingIOError(errno.EAGAIN, "another process is appending", os.fspath(path))
            if _is_at(fd, path):  # it may have been replaced or removed during the wait
                yield fd, is_new
                return
        finally:
            os.close(fd)


def _is_at(fd: int, path: StrPath) -> bool:
    try:
        return os.path.samestat(os.fstat(fd), os.stat(path))
    except FileNotFoundError:
        return False


def _shape(schema: Schema) -> list[str]:
    return [f"{label} ({column.type})" for label, column in zip(schema.labels, schema.columns, strict=True)]
