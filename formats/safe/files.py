"""The ways in, by path or by `Source`: `open`, `create`, `edit` and `info`."""

import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from formats import remote
from formats.paths import StrPath
from formats.remote.urls import is_url
from formats.safe.config import DEFAULT_PROFILE, FIELDS, PROFILES, Config, attribute
from formats.safe.editing.editor import Editor
from formats.safe.editing.stored import StoredFile
from formats.safe.locks.header import Envelope
from formats.safe.locks.keyring import Keyring
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import LockPlan, new_envelope
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import Reader, unlocked_reader
from formats.source import FileSource, Source, chunks
from formats.storage.modes import as_open_as_replaced
from formats.storage.pending import refuse_to_replace
from formats.storage.syscalls import copy_attributes, parent_of, sync_folder


@contextmanager
def recovered(file: StrPath | Source) -> Iterator[Source]:
    """Like `opened`, but a save that was interrupted is finished first."""
    if is_url(file):
        yield remote.open(str(file))
    elif isinstance(file, str | os.PathLike):
        with parent_of(os.path.realpath(file)) as (dir_fd, name):
            stored = StoredFile(dir_fd, name)
        with stored:
            yield stored.content
    else:
        yield file


def open(file: StrPath | Source, *, keyring: Keyring) -> Reader:
    """The plaintext, as a `Source` and a context manager."""
    with ExitStack() as stack:
        layout = read_layout(stack.enter_context(recovered(file)))
        reader = unlocked_reader(layout, keyring)
        reader.own(stack.pop_all())
    return reader


@contextmanager
def edit(path: StrPath, *, keyring: Keyring) -> Iterator[Editor]:
    """The file, to change in place. It is saved, all or nothing, if the block ends well."""
    with (
        parent_of(os.path.realpath(path)) as (dir_fd, name),
        Editor.existing(dir_fd, name, keyring) as editor,
    ):
        editor.keep_snapshot()
        yield editor
        editor.save()


class Writer(io.RawIOBase):
    """A seekable binary file, so that another format can be written inside it."""

    def __init__(self, editor: Editor) -> None:
        self._editor, self._position = editor, 0

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._editor.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self._editor.write_at(self._position, data := bytes(data))
        self._position += len(data)
        return len(data)


@contextmanager
def create(
    file: StrPath | BinaryIO,
    *,
    locks: Iterable[LockPlan],
    config: Config = PROFILES[DEFAULT_PROFILE],
    overwrite: bool = False,
    mode: int = 0o666,
) -> Iterator[Writer]:
    """A new file that each of `locks` opens. It appears only if the block ends well."""
    with sealed(file, new_envelope(config, locks), overwrite=overwrite, mode=mode) as writer:
        yield writer


@contextmanager
def sealed(
    file: StrPath | BinaryIO, envelope: Envelope, salt: bytes | None = None, *, overwrite: bool, mode: int
) -> Iterator[Writer]:
    """As `create`, with LOCKs that are made already."""
    if isinstance(file, str | os.PathLike):
        refuse_to_replace(file, overwrite=overwrite)
        path = os.fspath(file)
    else:  # every layout starts with what only its end decides, so the ciphertext waits in a temporary file
        path = os.path.join(tempfile.gettempdir(), "unnamed")
    with (
        parent_of(path) as (dir_fd, name),
        Editor.new(
            dir_fd, name, lambda: envelope, salt=salt, mode=mode & as_open_as_replaced(dir_fd, name)
        ) as editor,
    ):
        yield Writer(editor)
        whole = editor.write_out()
        if isinstance(file, str | os.PathLike):
            copy_attributes(editor.fd, whole.fd)
            os.fsync(whole.fd)
            whole.publish(dir_fd, name, replace=overwrite)
            sync_folder(dir_fd)
        else:
            with FileSource(whole.fd) as source:
                file.writelines(chunks(source))


def info(file: StrPath | Source) -> dict[str, Any]:
    with recovered(file) as source:
        layout = read_layout(source)
    return {
        "size": layout.size,
        "blocks": layout.count,
        **{attribute(field): getattr(layout.config, attribute(field)) for field in FIELDS},
        "locks": [
            str(lock) if isinstance(lock, Lock) else f"not usable here: {lock}"
            for lock in layout.header.locks
        ],
    }
