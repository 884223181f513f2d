"""Tables and views, as Python programs see them."""

from collections.abc import Sequence
from typing import Any, Literal

import pyarrow as pa

from formats.cache import Cache
from formats.errors import InvalidInput
from formats.ntcf import verification
from formats.ntcf.facts import table_facts
from formats.ntcf.outline import Outline
from formats.ntcf.query.filters import find_column, find_columns, parse_filter
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.numeric import number_type
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering.batches import batch_reader
from formats.ntcf.rendering.lines import ROW_STYLES
from formats.ntcf.rendering.reports import RowsReport
from formats.ntcf.schema import Schema, Type
from formats.ntcf.store import Store
from formats.source import Closing, Progress, Source, StrPath, opened


class View:
    """Some rows of a table, in file order. It can be used for as long as the table is open."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    @property
    def schema(self) -> Schema:
        return self._selection.store.schema

    def where(self, filter: str) -> "View":
        """The rows that also match `filter`. Nothing is read yet, but a bad filter raises `InvalidInput`."""
        store = self._selection.store
        return View(self._selection.filtered(parse_filter(filter, store.footer, store.opened_ns)))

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
        positions = find_columns(self.schema, columns)
        labels = [self.schema.labels[position] for position in positions]
        types = [self.schema.columns[position].type for position in positions]
        numbers = [number_type([self._selection], position) for position in positions] if typed else []
        return batch_reader(
            labels, types, self._selection.blocks(positions), binary=binary, number_types=numbers
        )

    def counts(self, column: str, *, binary: bool = False) -> pa.RecordBatchReader:
        """The columns `count` and `value`: each value of `column`, most frequent first."""
        ranking = Ranking.of(self._selection, find_column(self.schema, column))
        return batch_reader(["count", "value"], [Type.UINT, ranking.type], ranking.blocks(), binary=binary)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.batches().__arrow_c_stream__(requested_schema)

    def text(self, format: Literal["csv", "jsonl"] = "csv", columns: Sequence[str] | None = None) -> Source:
        """The rows as a file, of which only the parts that are read are rendered."""
        if format not in ROW_STYLES:
            raise InvalidInput(f"{format!r} is neither csv nor jsonl")
        return RowsReport(self._selection, ROW_STYLES[format], find_columns(self.schema, columns)).open()


class Table(View, Closing):
    """A whole file, as it was when it was opened."""

    def __init__(self, file: StrPath | Source, cache: Cache | None = None) -> None:
        Closing.__init__(self)
        with self._closed_on_error():
            outline = Outline(self._resources.enter_context(opened(file)))
        self._store = Store(outline, cache or Cache(), self._resources)
        View.__init__(self, Selection(self._store))

    @property
    def recovered(self) -> bool:
        """Whether the file's end is missing or damaged, so that the rows are those of its last checkpoint."""
        return self._store.outline.recovery is not None

    def verify(self, progress: Progress | None = None) -> None:
        """Check every checksum, zone map and index. A recovered file fails."""
        verification.verify(self._store, progress)


def open(file: StrPath | Source, *, cache: Cache | None = None) -> Table:
    """Reads the header and the footer, and the rest as questions need it."""
    return Table(file, cache)


def info(file: StrPath | Source) -> dict[str, Any]:
    with opened(file) as source:
        return table_facts(Store(Outline(source), Cache()))
