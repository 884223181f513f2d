"""The ways in, by path or by `Source`: `open`, `create`, `edit` and `info`."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any, BinaryIO

from formats.cache import Cache
from formats.paths import StrPath
from formats.sixcy.archive import Archive
from formats.sixcy.codecs import uuid_text
from formats.sixcy.editing.compaction import reclaimable
from formats.sixcy.editing.conventions import refuse_passphrase
from formats.sixcy.editing.editor import Editor
from formats.sixcy.editing.tree import Tree
from formats.sixcy.encryption import Passphrases
from formats.sixcy.members import MemberType
from formats.sixcy.superblock import VERSION, check_encrypted
from formats.sixcy.writing.partial import partial_file
from formats.sixcy.writing.settings import Settings
from formats.sixcy.writing.writer import Writer
from formats.source import Source, is_remote

DEFAULT_SETTINGS = Settings()


def open(
    file: StrPath | Source,
    *,
    passphrase: Passphrases = None,
    plugins: Iterable[StrPath] = (),
    cache: Cache | None = None,
) -> Archive:
    """The archive, as a context manager. Its members are listed without a passphrase.

    One that has lost its INDEX or superblock opens too: see `Archive.recovered`. One that is not encrypted is
    refused if it is given a passphrase.
    """
    archive = Archive(file, passphrase, plugins, cache or Cache())
    if isinstance(passphrase, str | bytes) and not archive.is_sealed:
        with archive:
            check_encrypted(archive.source)
    return archive


@contextmanager
def create(
    file: StrPath | BinaryIO,
    *,
    settings: Settings = DEFAULT_SETTINGS,
    passphrase: str | bytes | None = None,
    overwrite: bool = False,
    mode: int = 0o666,
) -> Iterator[Writer]:
    """A new archive. An open file must be seekable.

    A path gets its name only if the block ends well. Until then it is `PATH.partial`, which `open` can
    recover if the process dies. A `passphrase` leaves the names and the content's hashes readable.
    """
    target = (
        partial_file(os.fspath(file), overwrite=overwrite, mode=lambda: mode & writer.mask)
        if isinstance(file, str | os.PathLike)
        else nullcontext(file)
    )
    with target as stream, closing(Writer(stream, settings, passphrase)) as writer:
        yield writer
        writer.finish()


@contextmanager
def edit(
    path: StrPath, *, passphrase: Passphrases = None, plugins: Iterable[StrPath] = ()
) -> Iterator[Editor]:
    """The archive, to change in place. It is saved, all or nothing, if the block ends well."""
    with Tree(path, passphrase, plugins, Cache()) as tree:
        if isinstance(passphrase, str | bytes):
            refuse_passphrase(tree.archive)
        yield (editor := Editor(tree))
        editor.save()


def info(file: StrPath | Source, *, plugins: Iterable[StrPath] = ()) -> dict[str, Any]:
    with open(file, plugins=plugins) as archive:
        types, size = Counter[MemberType](), 0
        for member in archive.members:
            types[member.type] += 1
            size += member.size
        # This reads the header of every block, which from a server would be most of the archive.
        dead = 0 if archive.recovered or is_remote(archive.source) else reclaimable(archive)
        return {
            "version": VERSION,
            "uuid": uuid_text(archive.superblock.archive_uuid) if archive.superblock else None,
            "size": size,
            "files": types[MemberType.FILE],
            "folders": types[MemberType.FOLDER],
            "symlinks": types[MemberType.SYMLINK],
            "codecs": archive.codecs,
            "encrypted": archive.encrypted,
            "recovered": archive.recovered or False,
            **({"compact_saves": dead} if dead else {}),
        }
