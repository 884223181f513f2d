"""Tables and views, as Python programs see them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pyarrow as pa

from formats.cache import Cache
from formats.errors import InvalidInput
from formats.ntcf import answers, verification
from formats.ntcf.facts import table_facts
from formats.ntcf.filtering.filters import find_column
from formats.ntcf.many.catalog import Catalog
from formats.ntcf.many.members import Found
from formats.ntcf.many.runs import NO_EXTRA
from formats.ntcf.outline import Outline
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.totals import Measure
from formats.ntcf.rendering.lines import ROW_STYLES
from formats.ntcf.rendering.reports import RowsReport
from formats.ntcf.schema import Schema
from formats.ntcf.store import FileStore
from formats.paths import StrPath
from formats.remote import opened
from formats.source import Closing, Progress, Source, is_remote


class View:
    """Some rows of a table, in file order. It can be used for as long as the table is open."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    @property
    def schema(self) -> Schema:
        return self._selection.store.shown

    def where(self, filter: str) -> "View":
        """The rows that also match `filter`. Nothing is read yet, but a bad filter raises `InvalidInput`."""
        store = self._selection.store
        return View(self._selection.filtered(store.filter(filter, store.opened_ns)))

    def notes(self) -> list[str]:
        """What to tell the person who asked, such as how many values a test by value could not read."""
        return notes_on(self._selection)

    def count(self) -> int:
        return self._selection.count()

    def batches(
        self, columns: Sequence[str] | None = None, *, binary: bool = False, typed: bool = False
    ) -> pa.RecordBatchReader:
        r"""The rows, read a segment at a time.

        Text is UTF-8, with `\xNN` for each byte that is not. With `binary`, it is the stored bytes.
        With `typed`, a text column whose values are all numbers is int64 or float64.
        """
        positions = answers.columns_of(self._selection.store, columns)
        return answers.rows(self._selection, positions, typed=typed).batches(binary=binary)

    def counts(self, column: str, *, binary: bool = False) -> pa.RecordBatchReader:
        """The columns `count` and `value`: each value of `column`, most frequent first."""
        answer = answers.top(self._selection, Measure(), find_column(self._selection.store.named, column))
        return replace(answer, labels=["count", "value"]).batches(binary=binary)

    def totals(self, function: str, column: str, *, by: str | None = None) -> pa.RecordBatchReader:
        """The `sum`, `avg`, `min`, `max` or `distinct` count of `column`.

        With `by`, there is one for each value of that column, largest first, and the value follows it.
        """
        store = self._selection.store
        key = None if by is None else find_column(store.named, by)
        return answers.top(self._selection, answers.measure_of(store, function, column), key).batches()

    def timeline(
        self, period: str, function: str = "count", column: str | None = None
    ) -> pa.RecordBatchReader:
        """A count or a total for each `minute`, `hour` or `day`, and its start. Empty ones are there too."""
        measure = answers.measure_of(self._selection.store, function, column)
        return answers.timeline(self._selection, measure, period).batches()

    def to_dask(self, columns: Sequence[str] | None = None, *, typed: bool = False) -> Any:
        """A Dask DataFrame, for the tables of `open_all`. Each partition is a run of segments."""
        try:
            from formats.ntcf.many.frames import frame_of
        except ImportError as error:
            raise ImportError(NO_EXTRA, name=error.name) from None
        return frame_of(self._selection, answers.columns_of(self._selection.store, columns), typed=typed)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.batches().__arrow_c_stream__(requested_schema)

    def text(self, format: Literal["csv", "jsonl"] = "csv", columns: Sequence[str] | None = None) -> Source:
        """The rows as a file, of which only the parts that are read are rendered."""
        if format not in ROW_STYLES:
            raise InvalidInput(f"{format!r} is neither csv nor jsonl")
        positions = answers.columns_of(self._selection.store, columns)
        return RowsReport(self._selection, ROW_STYLES[format], positions).open()


class Table(View, Closing):
    """A whole file, as it was when it was opened."""

    def __init__(self, file: StrPath | Source, cache: Cache | None = None) -> None:
        Closing.__init__(self)
        with self.closed_on_error():
            outline = Outline(self._resources.enter_context(opened(file)))
        self._store = FileStore(outline, cache or Cache(), self._resources)
        View.__init__(self, Selection(self._store))

    @property
    def recovered(self) -> bool:
        """Whether the file's end is missing or damaged, so that the rows are those of its last checkpoint."""
        return self._store.outline.recovery is not None

    def verify(self, progress: Progress | None = None) -> None:
        """Check every checksum, zone map and index. A recovered file fails."""
        verification.verify(self._store, progress)


class Tables(View, Closing):
    """Many files, as they were when they were opened. Closing it is allowed, and has nothing to free."""


def open(file: StrPath | Source, *, cache: Cache | None = None) -> Table:
    """Reads the header and the footer, and the rest as questions need it."""
    return Table(file, cache)


def open_all(
    files: StrPath | Iterable[StrPath] | Mapping[str, Source], *, cache: Cache | None = None
) -> Tables:
    """Many files as one table, in order of time. This reads their footers, and keeps no descriptor open.

    Each path or URL is a file, or a folder that stands for the `.ntcf` files below it. A mapping gives
    sources by name.
    """
    from formats.ntcf.many.finding import files_at

    if isinstance(files, Mapping):
        found = [
            Found(name, name, None, partial(files.__getitem__, name), is_remote=is_remote(files[name]))
            for name in files
        ]
    else:
        places = [os.fspath(one) for one in ([files] if isinstance(files, str | os.PathLike) else files)]
        found = [file for place in places for file in files_at(place, short_names=len(places) == 1)[0]]
    if not found:
        raise InvalidInput("there is no table among these files")
    return Tables(Selection(Catalog(cache or Cache()).union(found)))


def info(file: StrPath | Source) -> dict[str, Any]:
    with opened(file) as source:
        return table_facts(FileStore(Outline(source), Cache()))
