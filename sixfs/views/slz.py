"""A .slz file, shown as its content."""

import weakref
from collections import deque
from typing import Any

from formats import Damaged, Source, slz
from formats.blocking import Lock, may_block
from formats.slz.layout import Layout
from formats.source import Progress
from sixfs.views.content import File
from sixfs.views.protocol import Context


class Opened:
    """The content, as a `Source` that tells its file of damage."""

    def __init__(self, file: "Decompressed", reader: slz.Reader) -> None:
        self.size = reader.size
        self._file = file
        self._reader = reader

    def read_at(self, offset: int, length: int) -> bytes:
        try:
            data = self._reader.read_at(offset, length)
        except Damaged as error:
            self._file.damage = str(error)
            raise
        self._file.may_serve = True
        return data


_recently_opened: deque[Opened] = deque(maxlen=2)
"""Keeps the last readers alive, so that the next command of a script need not decode from the start."""


class Decompressed(File):
    """A reader holds dictionaries and a spill file, so it lasts little longer than the file is open."""

    def __init__(self, source: Source, context: Context) -> None:
        self.damage: str | None = None
        self.may_serve = context.verify_late
        """Whether a new reader can do without the check that comes before its first read."""
        self._source = source
        self._context = context
        self._size = Layout(source).size
        self._lock = Lock()  # held while opening, so that all who open the file share one reader
        self._opened: weakref.ref[Opened] | None = None

    def size(self) -> int:
        return self._size

    def open(self) -> Source:
        if self.damage:
            raise Damaged(self.damage)
        with self._lock:
            opened = self._opened() if self._opened else None
            if opened is None:
                may_block()
                opened = Opened(self, _reader(self._source, self._context, verify_late=self.may_serve))
                self._opened = weakref.ref(opened)
                _recently_opened.append(opened)
        return opened


def _reader(source: Source, context: Context, *, verify_late: bool = False) -> slz.Reader:
    reader = slz.open(source, cache=context.cache, verify_late=verify_late)
    if count := reader.repaired:
        context.warn(f"the trailer is damaged, but Reed-Solomon repairs it ({count} of 64 bytes)")
    return reader


def view(source: Source, context: Context) -> File:
    return Decompressed(source, context)


def describe(source: Source, context: Context) -> dict[str, Any]:
    return slz.info(source)


def verify(source: Source, context: Context, progress: Progress) -> None:
    with _reader(source, context) as reader:
        reader.verify(progress)
