"""Sums, averages, extremes and distinct counts: by value, by step of time, or in all."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from formats.errors import InvalidInput
from formats.ntcf import arrays
from formats.ntcf.arrays import Numbers
from formats.ntcf.decoding.chunk import zone
from formats.ntcf.filtering.filters import quoted_name
from formats.ntcf.query.amounts import Amounts, NotANumber
from formats.ntcf.query.groups import Function, Groups, Values, ascending, gathered, numbered, size_of, taken
from formats.ntcf.query.selection import Selection
from formats.ntcf.schema import Schema, Type
from formats.ntcf.vector import Block, Vector

FUNCTIONS: tuple[Function, ...] = ("sum", "avg", "min", "max", "distinct")
PAGE_ROWS = 1 << 16


@dataclass(frozen=True)
class Measure:
    function: Function = "count"
    column: int | None = None
    """None for a count of rows."""

    @property
    def is_arithmetic(self) -> bool:
        return self.function in ("sum", "avg")

    def suits(self, schema: Schema) -> bool:
        """Text may turn out not to."""
        return not self.is_arithmetic or schema.columns[cast(int, self.column)].type not in (
            Type.IP,
            Type.TIMESTAMP,
        )

    def checked(self, schema: Schema) -> "Measure":
        if self.column is not None and not self.suits(schema):
            label, type = schema.labels[self.column], schema.columns[self.column].type
            raise InvalidInput(f"{self.function} needs numbers, and {label} is a column of type {type}")
        return self


class Key(NamedTuple):
    """What the rows of a group share. With no column, all rows are one group."""

    column: int | None = None
    step: int = 1
    """For a time: the key is the number of whole steps since 1970."""


class Pages:
    """An answer as blocks of a total and a key, any of which can be asked for."""

    count: int
    type: Type
    """That of the totals. It is uint for any number, since all are written out as those are."""
    arrow_type: pa.DataType | None

    @abstractmethod
    def block(self, number: int) -> Block: ...

    def blocks(self) -> Iterator[Block]:
        return map(self.block, range(self.count))


class Totals(NamedTuple):
    """The keys in ascending order, after a null. Where the rows of a key have no value, a sum is 0."""

    keys: Vector
    values: Values
    present: arrays.Mask | None
    type: Type

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + size_of(self.values) + len(self.keys)

    @property
    def arrow_type(self) -> pa.DataType | None:
        if isinstance(self.values, Amounts):
            return self.values.arrow_type
        return pa.float64() if self.values.type == pa.float64() else None

    def at(self, positions: Numbers) -> Vector:
        values = taken(self.values, positions)
        present = None if self.present is None else self.present[positions]
        return Vector(self.type, values.entries() if isinstance(values, Amounts) else values, None, present)


class Largest(Pages):
    """The largest total first, and null last. Equal ones are in the order of their keys."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        backwards = np.arange(len(totals.keys))[::-1]
        order = backwards[ascending(taken(totals.values, backwards))[::-1]]
        if totals.present is not None:
            order = np.concatenate([order[totals.present[order]], np.flatnonzero(~totals.present)])
        self._order = order
        self.count, self.type, self.arrow_type = -(-len(order) // PAGE_ROWS), totals.type, totals.arrow_type

    @classmethod
    def of(cls, selection: Selection, measure: Measure, key: Key) -> "Largest":
        return selection.answer(
            (measure, key), lambda: cls(totals_of(selection, measure, key)), selection.store.cache
        )

    @property
    def nbytes(self) -> int:
        return self._totals.nbytes + self._order.nbytes

    def block(self, number: int) -> Block:
        positions = self._order[number * PAGE_ROWS : (number + 1) * PAGE_ROWS]
        return [self._totals.at(positions), self._totals.keys.take(positions)]


def totals_of(selection: Selection, measure: Measure, key: Key) -> Totals:
    schema = selection.store.schema
    type = Type.UINT if measure.column is None else schema.columns[measure.column].type
    is_extreme = measure.function in ("min", "max")
    by_value = type.is_text if is_extreme else measure.is_arithmetic
    try:
        groups = _Grouping(measure.checked(schema), key, by_value).run(selection)
    except NotANumber as error:
        if not is_extreme:
            label = schema.labels[cast(int, measure.column)]
            remedy = f"the filter {quoted_name(label)}>=0 keeps only numbers that are not negative"
            raise InvalidInput(f"{label} holds {str(error)!r}, which is not a number; {remedy}") from None
        groups = _Grouping(measure, key, by_value := False).run(selection)
    return _finished(groups, type if is_extreme and not by_value else Type.UINT)


@dataclass(frozen=True)
class _Grouping:
    measure: Measure
    key: Key
    by_value: bool
    """Whether the measured column is read as numbers."""

    def run(self, selection: Selection) -> Groups:
        return gathered(chain([self._of_no_rows(selection.store.schema)], selection.each(self, gathered)))

    def __call__(self, selection: Selection, segment: int) -> Groups:
        if not (rows := selection.count_in(segment)):
            return self._of_no_rows(selection.store.schema)
        vector = partial(selection.store.vector, segment, picks=selection.picks(segment))
        column, shared = self.measure.column, self._shared_key(selection, segment)
        if shared is None:
            keys = vector(cast(int, self.key.column))
            if self.key.step > 1:
                keys = replace(
                    keys, entries=arrays.from_numpy(arrays.to_numpy(keys.entries) // self.key.step)
                )
        elif column is None:
            return Groups("count", _one_key(shared, 1), np.array([rows]))
        else:
            keys = _one_key(shared, rows)
        if column is None:
            return Groups("count", keys, np.ones(rows, np.int64)).merged()
        return self._of_rows(keys, vector(column)).merged()

    def _shared_key(self, selection: Selection, segment: int) -> int | None:
        """The key of all the segment's rows, if it is known without decoding them."""
        if self.key.column is None:
            return 0
        zones = selection.store.segments[segment]
        entry = zones.chunks[self.key.column]
        if self.key.step == 1 or entry.non_null < zones.rows:
            return None
        first, last = (cast(int, time) // self.key.step for time in zone(Type.TIMESTAMP, entry))
        return first if first == last else None

    def _of_rows(self, keys: Vector, measured: Vector) -> Groups:
        counts = (
            np.ones(len(keys), np.int64) if measured.present is None else measured.present.astype(np.int64)
        )
        if not self.by_value:
            return Groups(self.measure.function, keys, counts, measured.flat().entries)
        rows = np.flatnonzero(counts)
        measured = measured if len(rows) == len(counts) else measured.take(rows)
        if measured.type.is_text:  # an entry that no selected row has may be any text
            codes, distinct = numbered(measured)
            measured = replace(distinct, codes=codes)
        amounts = Amounts.of(measured.entries)
        integers = np.zeros(len(counts), amounts.integers.dtype)
        integers[rows] = measured.spread(amounts.integers)
        return Groups(self.measure.function, keys, counts, Amounts(integers, amounts.scale))

    def _of_no_rows(self, schema: Schema) -> Groups:
        """There is a total in all even then."""
        rows = slice(1 if self.key.column is None else 0)
        keys = (
            _one_key(0, 1) if self.key.column is None else Vector.null(schema.columns[self.key.column].type)
        )
        keys = keys.take(rows)
        if self.measure.column is None:
            return Groups("count", keys, np.zeros(len(keys), np.int64))
        return self._of_rows(keys, Vector.null(schema.columns[self.measure.column].type).take(rows))


def _one_key(number: int, rows: int) -> Vector:
    return Vector(Type.TIMESTAMP, arrays.from_numpy(np.array([number], np.int64)), np.zeros(rows, np.uint8))


def _finished(groups: Groups, type: Type) -> Totals:
    if groups.function == "distinct":
        groups = Groups("count", groups.keys, groups.counts).merged()
    keys = groups.keys.flat()
    order = ascending(keys.entries)
    if keys.present is not None:
        order = np.concatenate([np.flatnonzero(~keys.present), order[keys.present[order]]])
    counts, present = groups.counts[order], None
    if groups.values is None:
        values = arrays.from_numpy(counts.view(np.uint64))
    else:
        values = taken(groups.values, order)
        present = None if groups.function == "sum" or counts.all() else counts > 0
    if groups.function == "avg":
        values = arrays.from_numpy(values.means(np.maximum(counts, 1)))
    return Totals(keys.take(order), values, present, type)
