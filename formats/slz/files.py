"""The ways in, by path or by `Source`: `open`, `create`, `append` and `info`."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from formats.cache import Cache
from formats.paths import StrPath
from formats.remote import opened
from formats.slz.decoding import MAX_DICTIONARY, checked_pages, make_plan
from formats.slz.header import VERSION
from formats.slz.layout import Layout
from formats.slz.reader import Reader
from formats.slz.settings import Settings
from formats.slz.writer import Writer
from formats.source import CHUNK_SIZE, FileSource, Source
from formats.storage.advisory import flock
from formats.storage.pending import created
from formats.storage.syscalls import copy_attributes

DEFAULT_SETTINGS = Settings()
CHANGED = "another program changed it meanwhile; nothing was added"


def open(
    file: StrPath | Source,
    *,
    cache: Cache | None = None,
    max_dictionary: int = MAX_DICTIONARY,
    verify_late: bool = False,
) -> Reader:
    """The content, as a `Source` and a context manager."""
    with ExitStack() as stack:
        layout = Layout(stack.enter_context(opened(file)))
        reader = Reader(layout, cache or Cache(), max_dictionary, verify_late=verify_late)
        reader.own(stack.pop_all())
    return reader


@contextmanager
def create(
    file: StrPath | BinaryIO,
    *,
    settings: Settings = DEFAULT_SETTINGS,
    overwrite: bool = False,
    mode: int = 0o666,
) -> Iterator[Writer]:
    """A new file. A path appears, and a stream gets its trailer, only if the block ends well."""
    header = settings.header()
    with created(file, overwrite=overwrite, mode=mode) as stream, Writer(stream, header, settings) as writer:
        stream.write(bytes(header))
        yield writer
        writer.finish()


@contextmanager
def append(path: StrPath, *, settings: Settings = DEFAULT_SETTINGS, mode: int = 0o666) -> Iterator[Writer]:
    """More content for a file (section 6.3), or a new file. It changes in one step if the block ends well.

    Writing over the trailer would leave no valid file after a crash, so the old blocks are copied to a
    new file. That costs little beside decoding them, which the new hash needs anyway.
    """
    path = os.path.realpath(path)
    if not os.path.exists(path):
        try:
            with create(path, settings=settings, mode=mode) as writer:
                yield writer
        except FileExistsError:
            raise OSError(errno.ESTALE, CHANGED, path) from None
        return
    with _locked(path) as old:
        layout = Layout(old)
        plan = make_plan(layout, MAX_DICTIONARY)
        settings.check_against(plan.header)
        with (
            created(path, overwrite=True, mode=0o600) as stream,
            Writer(stream, plan.header, settings) as writer,
        ):
            writer.follow(checked_pages(plan), plan.blocks)
            for offset in range(0, layout.end, CHUNK_SIZE):
                stream.write(old.read_at(offset, min(CHUNK_SIZE, layout.end - offset)))
            yield writer
            writer.finish()
            copy_attributes(old.fd, stream.fileno())
            if not _is_unchanged(path, old):
                raise OSError(errno.ESTALE, CHANGED, path)


@contextmanager
def _locked(path: str) -> Iterator[FileSource]:
    """The file, once all other appends to it are done."""
    while True:
        with FileSource(path) as file:
            # Replacing the file would ignore a read-only mode, and NFS locks only what is open for writing.
            writable = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
            try:
                flock(writable, fcntl.LOCK_EX)
                if _is_unchanged(path, file):
                    yield file
                    return
            finally:
                os.close(writable)


def _is_unchanged(path: str, file: FileSource) -> bool:
    now, then = os.stat(path), file.status
    return os.path.samestat(now, then) and (now.st_size, now.st_mtime_ns) == (then.st_size, then.st_mtime_ns)


def info(file: StrPath | Source) -> dict[str, Any]:
    """What the header and the trailer say. Only `Reader.verify` shows that the size and the hash are true."""
    with opened(file) as source:
        layout = Layout(source)
        plan = make_plan(layout, max_dictionary=layout.size + MAX_DICTIONARY)
    facts = {name: value for name, value in vars(plan.header).items() if name != "distance"}
    return {
        "version": VERSION,
        "size": layout.size,
        "blocks": plan.blocks,
        **facts,
        **({"distance": plan.header.distance} if plan.header.prefilter == "delta" else {}),
        "blake3": layout.trailer.digest.hex(),
        "repaired_trailer_bytes": layout.trailer.repaired,
    }
