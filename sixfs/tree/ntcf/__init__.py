"""An NTCF table as a folder that can be asked questions.

Importing numpy and pyarrow takes as long as all the rest of mounting. So this module does without them,
and `view` has them loaded in the background while the user gets to the first question.
"""

import importlib
import os
import threading
from collections.abc import Iterable
from functools import cache
from typing import Any

from formats import Source, ntcf
from formats.blocking import may_block
from formats.cache import Cache
from formats.ntcf.outline import Outline
from formats.source import Progress
from sixfs.tree.content import Content, Directory
from sixfs.tree.context import Context


class Root(Directory):
    """Stands for the table's top folder, which it makes when it is first asked."""

    def __init__(self, outline: Outline, cache: Cache) -> None:
        self._outline = outline
        self._cache = cache
        self._folder: Directory | None = None

    def lookup(self, name: str) -> Content | None:
        return self._top().lookup(name)

    def entries(self) -> Iterable[tuple[str, Content]]:
        return self._top().entries()

    def successor(self, source: Source) -> Directory | None:
        outline = self._outline.successor(source)
        return None if outline is None else Root(outline, self._cache)

    def _top(self) -> Directory:
        if self._folder is None:
            may_block()
            from sixfs.tree.ntcf.folders import Top

            self._folder = Top(self._outline, self._cache)
        return self._folder


def view(source: Source, context: Context) -> Directory:
    outline = Outline(source)
    if outline.recovery:
        context.warn(outline.recovery)
    _load_ahead()
    return Root(outline, context.cache)


@cache
def _load_ahead() -> None:
    # Nothing here does linear algebra, and its threads would spin for as long as the import takes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    threading.Thread(target=importlib.import_module, args=[f"{__name__}.folders"], name="ntcf").start()


def describe(source: Source, context: Context) -> dict[str, Any]:
    return ntcf.info(source)


def verify(source: Source, context: Context, progress: Progress) -> None:
    with ntcf.open(source, cache=context.cache) as table:
        table.verify(progress)
