"""Opens a file of any of the formats, for the commands that need no mount."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, NamedTuple

from formats import FileSource, Locked, Source
from formats.safe import Keyring
from formats.safe.files import recovered
from formats.safe.locks.header import read_header
from sixfs.cli.messages import say
from sixfs.errors import about
from sixfs.keys.vault.access import Keyrings
from sixfs.tree.views.content import File
from sixfs.tree.views.kinds import SAFE, SLZ, Kind, recognise
from sixfs.tree.views.protocol import Context


class Input(NamedTuple):
    kind: Kind
    source: Source
    context: Context


@contextmanager
def opened(file: str, keyrings: Keyrings | None, codec_plugins: tuple[str, ...]) -> Iterator[Input]:
    """Open a file, or standard input for `-`. Any error inside the block is reported under its name.

    With no `keyrings`, it can only be described.
    """
    name = "standard input" if file == "-" else file
    with about(name), ExitStack() as stack:
        source: Source
        if file == "-":  # every format needs to seek
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(sys.stdin.buffer, copy)
            copy.flush()
        source = stack.enter_context(FileSource(copy.fileno() if file == "-" else file))
        kind = recognise(source, os.path.basename(file))
        if kind is SAFE and file != "-":
            source = stack.enter_context(recovered(file))
        keyring = _keyring_for(file, kind, source, keyrings) if keyrings else Keyring()
        yield Input(
            kind,
            source,
            Context(keyring, codec_plugins=codec_plugins, warn=lambda text: say(f"{name}: {text}")),
        )


@contextmanager
def decoded_stream(name: str, keyrings: Keyrings) -> Iterator[BinaryIO]:
    """What a SAFE or .slz file holds."""
    with opened(name, keyrings, ()) as (kind, source, context):
        content = _decoded(kind, source, context)
        if content.read_at(0, len(SLZ.magic)) == SLZ.magic:
            content = _decoded(SLZ, content, context)
        yield io.BufferedReader(_Stream(content))


def _decoded(kind: Kind, source: Source, context: Context) -> Source:
    content = kind.module.view(source, context)
    assert isinstance(content, File)
    return content.open()


class _Stream(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._source, self._position = source, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._source.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._source.read_at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _keyring_for(file: str, kind: Kind, source: Source, keyrings: Keyrings) -> Keyring:
    """Where only SAFE files count, one in another format may have been put in a SAFE file's place."""
    root = None if file == "-" else keyrings.root_of(file)
    if kind is SAFE:
        return keyrings.for_file(root, read_header(source))
    if root:
        raise Locked("foreign: a plain file; 'sixfs vault adopt' encrypts it, if you trust it")
    if keyrings.own.require_sender:
        raise Locked("no trusted sender locked it: it is not a SAFE file")
    return keyrings.own
