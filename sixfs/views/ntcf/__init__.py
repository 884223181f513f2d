"""An NTCF table as a folder that can be asked questions."""

from typing import Any, cast

from formats import Source, ntcf
from formats.ntcf.outline import Outline
from formats.source import Progress
from sixfs.imports import imported_with_numpy
from sixfs.views.content import Directory
from sixfs.views.protocol import Context


def view(source: Source, context: Context) -> Directory:
    outline = Outline(source)
    if outline.recovery:
        context.warn(outline.recovery)
        context.note_loss()
    folders = imported_with_numpy("sixfs.views.ntcf.folders")
    return cast(Directory, folders.Root(folders.FileStore(outline, context.cache, warn=context.warn)))


def can_open_later(source: Source, context: Context) -> bool:
    return not Outline(source).recovery  # all that is left is to import numpy and pyarrow


def describe(source: Source, context: Context) -> dict[str, Any]:
    return ntcf.info(source)


def verify(source: Source, context: Context, progress: Progress) -> None:
    with ntcf.open(source, cache=context.cache) as table:
        table.verify(progress)
