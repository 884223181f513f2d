"""Questions put by the names of columns, and their answers as blocks of rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from formats.errors import InvalidInput
from formats.ntcf.filtering.filters import find_column, find_columns
from formats.ntcf.query.numeric import number_type
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.timeline import PERIODS, Timeline, time_column
from formats.ntcf.query.totals import FUNCTIONS, Key, Largest, Measure
from formats.ntcf.rendering.batches import batch_reader
from formats.ntcf.schema import Type
from formats.ntcf.store import Store
from formats.ntcf.vector import Block, first_rows


@dataclass(frozen=True)
class Answer:
    labels: Sequence[str]
    types: Sequence[Type]
    number_types: Sequence[pa.DataType | None]
    blocks: Iterable[Block]
    """They can be read once."""

    def batches(self, *, binary: bool = False) -> pa.RecordBatchReader:
        return batch_reader(
            self.labels, self.types, self.blocks, binary=binary, number_types=self.number_types
        )

    def first(self, rows: int) -> "Answer":
        return replace(self, blocks=first_rows(self.blocks, rows))


def columns_of(store: Store, names: Sequence[str] | None) -> Sequence[int]:
    """The positions of the named columns, or of a row's if `names` is None."""
    return range(len(store.shown.columns)) if names is None else find_columns(store.named, names)


def measure_of(store: Store, function: str, column: str | None) -> Measure:
    if (function, column) == ("count", None):
        return Measure()
    if function not in FUNCTIONS or column is None:
        raise InvalidInput(f"give one of {', '.join(FUNCTIONS)} and a column, or count and none")
    return Measure(function, find_column(store.named, column)).checked(store.schema)


def rows(selection: Selection, columns: Sequence[int], *, typed: bool = False) -> Answer:
    schema = selection.store.schema
    return Answer(
        [schema.labels[column] for column in columns],
        [schema.columns[column].type for column in columns],
        [number_type(selection, column) for column in columns if typed],
        selection.blocks(columns),
    )


def top(selection: Selection, measure: Measure, column: int | None, *, typed: bool = False) -> Answer:
    """A total for each value of a column, largest first. With no column, it is the one total of all rows."""
    schema = selection.store.schema
    if column is None:
        pages = Largest.of(selection, measure, Key())
        label = _labels(selection, measure, "")[0]
        return Answer([label], [pages.type], [pages.arrow_type], (block[:1] for block in pages.blocks()))
    labels, type = _labels(selection, measure, schema.labels[column]), schema.columns[column].type
    as_number = number_type(selection, column) if typed else None
    if measure.column is None:
        return Answer(labels, [Type.UINT, type], [None, as_number], Ranking(selection, column).blocks())
    pages = Largest.of(selection, measure, Key(column))
    return Answer(labels, [pages.type, type], [pages.arrow_type, as_number], pages.blocks())


def timeline(selection: Selection, measure: Measure, period: str, *, as_names: bool = False) -> Answer:
    if period not in PERIODS:
        raise InvalidInput(f"{period!r} is not one of {', '.join(PERIODS)}")
    labels = _labels(selection, measure, selection.store.schema.labels[time_column(selection)])
    pages = Timeline(selection, measure, PERIODS[period], as_names=as_names)
    types = [pages.type, Type.STRING if as_names else Type.TIMESTAMP]
    return Answer(labels, types, [pages.arrow_type], pages.blocks())


def _labels(selection: Selection, measure: Measure, key: str) -> list[str]:
    """Such as `sum_bytes` and `srcip`."""
    if measure.column is None:
        return ["rows" if key == "count" else "count", key]
    label = f"{measure.function}_{selection.store.schema.labels[measure.column]}"
    return [measure.function if key == label else label, key]
