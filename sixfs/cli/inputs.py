"""Opens a file of any of the formats, for the commands that need no mount."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO, NamedTuple

from formats import FileSource, Locked, Source, remote
from formats.cache import Cache
from formats.remote.urls import is_url, name_of, shown
from formats.safe import Keyring
from formats.safe.files import recovered
from formats.safe.locks.header import read_header
from sixfs.cli.messages import say
from sixfs.errors import about
from sixfs.keys.vault.files import ADOPT_PLAIN
from sixfs.keys.vault.locating import Keyrings
from sixfs.views import tables
from sixfs.views.content import File
from sixfs.views.kinds import NTCF, SAFE, SLZ, Kind, recognise
from sixfs.views.layers import require_safe
from sixfs.views.protocol import Context

_SHARED_CACHE = Cache(32 << 20)


class Input(NamedTuple):
    kind: Kind
    source: Source
    context: Context


@contextmanager
def opened(
    file: str, keyrings: Keyrings, codec_plugins: tuple[str, ...], *, needs_key: bool = True
) -> Iterator[Input]:
    """Open a file, or standard input for `-`. Any error inside the block is reported under its name."""
    name = "standard input" if file == "-" else shown(file)
    with about(name), ExitStack() as stack:
        source: Source
        stored, keyring = _resolved(file, keyrings) if needs_key else (_stored_path(file, keyrings), None)
        if file == "-":  # every format needs to seek
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(sys.stdin.buffer, copy)
            copy.flush()
        source = stack.enter_context(FileSource(copy.fileno()) if file == "-" else remote.opened(stored))
        kind = recognise(source, name_of(stored))
        if kind is SAFE and _is_on_disk(file):
            source = stack.enter_context(recovered(stored))
        keyring = _keyring_for(file, kind, source, keyrings, keyring) if needs_key else Keyring()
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


def decoded_table(name: str, path: str, open: Callable[[], Source], keyrings: Keyrings) -> Source:
    """The table that a file is or holds. It keeps no descriptor, unless the source that `open` gives does."""
    layers, (stored, keyring) = tables.layers_of(name_of(name)) or (NTCF,), _resolved(path, keyrings)
    if layers[0] is SAFE and _is_on_disk(path):
        with recovered(stored):
            pass
    source, context = open(), Context(keyrings.own, _SHARED_CACHE, warn=lambda text: say(f"{path}: {text}"))
    return tables.decoded(source, layers, context, _keyring_for(path, layers[0], source, keyrings, keyring))


def _resolved(file: str, keyrings: Keyrings) -> tuple[str, Keyring | None]:
    return keyrings.resolve(file) if _is_on_disk(file) else (file, None)


def _stored_path(file: str, keyrings: Keyrings) -> str:
    return keyrings.stored_path(file) if _is_on_disk(file) else file


def _is_on_disk(file: str) -> bool:
    return file != "-" and not is_url(file)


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


def _keyring_for(
    file: str, kind: Kind, source: Source, keyrings: Keyrings, of_vault: Keyring | None
) -> Keyring:
    """Where only SAFE files count, one in another format may have been put in a SAFE file's place."""
    if kind is SAFE:
        return of_vault or keyrings.for_loose_file(file if _is_on_disk(file) else None, read_header(source))
    if of_vault:
        raise Locked(f"foreign: a plain file; {ADOPT_PLAIN}")
    if keyrings.own.require_sender:
        require_safe((kind,))
    return keyrings.own
