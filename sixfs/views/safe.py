"""A SAFE file, to read only. `sixfs.layers.documents` has the kind that can be changed."""

from functools import partial
from typing import Any

from formats import Source, safe
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import Reader, unlocked_reader
from formats.source import Progress
from sixfs.views.content import File, Reopened
from sixfs.views.protocol import Context


class Decrypted(File):
    def __init__(self, source: Source, context: Context) -> None:
        self._layout = read_layout(source)
        self._keyring = context.keyring
        self._reader: Reader | None = None

    def size(self) -> int:
        return self._layout.size

    def open(self) -> Reader:
        if self._reader is None:
            self._reader = unlocked_reader(self._layout, self._keyring)
        return self._reader

    def open_lightly(self) -> Source:
        """A reader keeps the last block that it decrypted, so each read gets a new one."""
        reader = self.open()
        return Reopened(reader.size, partial(Reader, reader.layout, reader.keys, reader.table))


def view(source: Source, context: Context) -> File:
    return Decrypted(source, context)


def describe(source: Source, context: Context) -> dict[str, Any]:
    return safe.info(source)


def verify(source: Source, context: Context, progress: Progress) -> None:
    Decrypted(source, context).open().verify(progress)
