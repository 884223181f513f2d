"""A .6cy archive as a folder."""

from typing import Any

from formats import Source, sixcy
from formats.sixcy.archive import has_sound_index
from formats.sixcy.placement import arrange
from formats.source import Progress
from sixfs.views.content import Directory
from sixfs.views.protocol import Context
from sixfs.views.sixcy.folders import MemberFolder

LARGE_INDEX = 1 << 20
"""A sound, unencrypted index over this size (about 3,000 members) is parsed after the mount is ready."""


def view(source: Source, context: Context) -> Directory:
    archive = _open(source, context)
    if archive.recovered:
        context.warn(archive.recovered)
    if archive.is_scanned:
        context.note_loss()
    return MemberFolder(archive, arrange(archive.members))


def can_open_later(source: Source, context: Context) -> bool:
    return not context.codec_plugins and has_sound_index(source, larger_than=LARGE_INDEX)


def describe(source: Source, context: Context) -> dict[str, Any]:
    return sixcy.info(source, plugins=context.codec_plugins)


def verify(source: Source, context: Context, progress: Progress) -> None:
    _open(source, context).verify(progress)


def _open(source: Source, context: Context) -> sixcy.Archive:
    return sixcy.open(
        source, passphrase=context.keyring.passphrases, plugins=context.codec_plugins, cache=context.cache
    )
