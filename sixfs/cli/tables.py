"""Several NTCF files asked as one, with each failure under its file's name."""

import resource
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pyarrow as pa

from formats import FileSource, InvalidInput
from formats.cache import Cache
from formats.ntcf import Type
from formats.ntcf.outline import Outline
from formats.ntcf.query.filters import find_column, find_columns, parse_filter
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.numeric import number_type
from formats.ntcf.query.ranking import Ranking, counters_of
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.union import Aligned, united
from formats.ntcf.store import Store
from formats.ntcf.vector import Block
from sixfs.cli.messages import say
from sixfs.errors import BAD_USAGE, Failure, about

CACHE_SIZE = 48 << 20


@dataclass(frozen=True)
class Result:
    labels: Sequence[str]
    types: Sequence[Type]
    number_types: Sequence[pa.DataType | None]
    blocks: Iterable[Block]


class Tables:
    """Every file is opened first, so that a wrong name or filter is found before anything is written."""

    def __init__(self, paths: Sequence[str], filters: Sequence[str], stack: ExitStack) -> None:
        _soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        self._cache, self._first = Cache(CACHE_SIZE), paths[0]
        stores = [self._open(path, stack) for path in paths]
        self._schema = united([store.schema for store in stores])
        self._selections: list[tuple[str, Selection]] = []
        now = time.time_ns()
        for path, own in zip(paths, stores, strict=True):
            store = own if own.schema == self._schema else Aligned(own, self._schema)
            selection = Selection(store)
            with _asking(path):
                for text in filters:
                    selection = selection.filtered(
                        store.filter(text, now)
                        if isinstance(store, Aligned)
                        else parse_filter(text, store.footer, now)
                    )
            self._selections.append((path, selection))

    def count(self) -> int:
        return sum(about(path)(selection.count)() for path, selection in self._selections)

    def rows(self, columns: str | None, *, typed: bool) -> Result:
        """`columns` is a list of names with commas, or one name that has commas."""
        names = None
        if columns is not None:
            names = [columns] if columns in self._schema.labels else list(map(str.strip, columns.split(",")))
        with _asking(self._first):
            chosen = find_columns(self._schema, names)

        def blocks() -> Iterator[Block]:
            for path, selection in self._selections:
                with about(path):
                    yield from selection.blocks(chosen)

        labels, types = (
            [self._schema.labels[i] for i in chosen],
            [self._schema.columns[i].type for i in chosen],
        )
        return Result(labels, types, [self._number_type(i) if typed else None for i in chosen], blocks())

    def top(self, name: str, *, typed: bool) -> Result:
        with _asking(self._first):
            column = find_column(self._schema, name)
        label, type = self._schema.labels[column], self._schema.columns[column].type
        counters = [
            about(path)(counter) for path, one in self._selections for counter in counters_of(one, column)
        ]
        ranking = Ranking(type, lambda: counters, self._cache, object())

        def blocks() -> Iterator[Block]:
            with about(self._first):
                yield from ranking.blocks()

        labels = ["rows" if label == "count" else "count", label]
        return Result(
            labels, [Type.UINT, type], [None, self._number_type(column) if typed else None], blocks()
        )

    def say_notes(self) -> None:
        for path, selection in self._selections:
            with about(path):
                for note in notes_on(selection):
                    say(f"{path}: {note}")

    def _open(self, path: str, stack: ExitStack) -> Store:
        with about(path):
            store = Store(Outline(stack.enter_context(FileSource(path))), self._cache)
        if store.outline.recovery:
            say(f"{path}: {store.outline.recovery}")
        return store

    def _number_type(self, column: int) -> pa.DataType | None:
        def survey(path: str, selection: Selection) -> Selection:
            about(path)(number_type)([selection], column)  # the answer is kept, and damage has its name
            return selection

        return number_type([survey(*one) for one in self._selections], column)


@contextmanager
def _asking(path: str) -> Iterator[None]:
    """A question that does not fit the file is bad usage."""
    try:
        yield
    except InvalidInput as error:
        raise Failure(f"{path}: {error}", BAD_USAGE) from error
