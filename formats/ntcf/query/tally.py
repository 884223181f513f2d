"""How often each value of a column occurs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.decoding.chunk import EARLIEST, zone
from formats.ntcf.filtering.conditions import Within
from formats.ntcf.query.selection import Selection
from formats.ntcf.schema import Kind, Type
from formats.ntcf.vector import Vector

MAX_LISTED_SIZE = 32 << 20


@dataclass(frozen=True, slots=True)
class Tally:
    values: Array
    counts: Numbers
    nulls: int = 0

    @classmethod
    def empty(cls, type: Type) -> Self:
        return cls(Vector.null(type).entries[:0], np.zeros(0, np.int64))

    @classmethod
    def of(cls, vector: Vector) -> Self:
        """Count a vector's values. They are in no order, and a value may be there more than once."""
        rows = len(vector)
        if vector.codes is not None:
            counts = np.bincount(vector.codes, minlength=len(vector.entries))
            if vector.present is not None:
                counts -= np.bincount(vector.codes[np.flatnonzero(~vector.present)], minlength=len(counts))
            tally = cls(vector.entries, counts, rows - int(counts.sum()))
            return tally if counts.all() else tally.take(np.flatnonzero(counts))
        if vector.present is not None:
            vector = vector.take(np.flatnonzero(vector.present))
        if not pa.types.is_integer(vector.entries.type):
            return cls(vector.entries, np.ones(len(vector), np.int64), rows - len(vector))
        values, counts = np.unique(arrays.to_numpy(vector.entries), return_counts=True)
        return cls(arrays.from_numpy(values), counts, rows - len(vector))

    @classmethod
    def joined(cls, tallies: Sequence[Self]) -> Self:
        values = pa.concat_arrays([tally.values for tally in tallies])
        return cls(values, np.concatenate([t.counts for t in tallies]), sum(t.nulls for t in tallies))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def nbytes(self) -> int:
        return arrays.size_of(self.values) + self.counts.nbytes

    def take(self, positions: Numbers) -> Self:
        return type(self)(arrays.take(self.values, positions), self.counts[positions], self.nulls)

    def passing(self, test: Within) -> Self:
        return self.take(np.flatnonzero(test.passes(self.values)))

    def merged(self) -> Self:
        """Each value once, in ascending order."""
        if len(self) < 2:
            return self
        ordered = self.take(arrays.ascending(self.values))
        differs = arrays.compare("not_equal", ordered.values[1:], ordered.values[:-1])
        if differs.all():
            return ordered
        starts = np.flatnonzero(np.concatenate([[True], differs]))
        return type(self)(
            arrays.take(ordered.values, starts), np.add.reduceat(ordered.counts, starts), self.nulls
        )

    def fitting(self, size: int) -> int:
        """How many of the first values fit in `size` bytes: at least one."""
        if self.values.type != arrays.STRING:
            return max(1, size // (self.values.type.byte_width + 8))
        return max(1, int(np.searchsorted(np.cumsum(arrays.lengths_of(self.values) + 16), size, "right")))


def tally_segment(selection: Selection, column: int, segment: int, only: Sequence[Within] = ()) -> Tally:
    """The selected rows of one segment. With `only`, just the values that pass those tests, and no nulls."""
    type = selection.store.schema.columns[column].type
    entry = selection.store.segments[segment].chunks[column]
    if only and (not entry.non_null or any(test.covers(*zone(type, entry)) is False for test in only)):
        return Tally.empty(type)
    if not (block := selection.block(segment, [column])):
        return Tally.empty(type)
    tally = Tally.of(block[0])
    for test in only:
        tally = Tally(tally.values, tally.counts).passing(test)
    return tally


def few_values(selection: Selection, column: int, limit: int, step: int = 1) -> Array | None:
    """The distinct values in ascending order, or None as soon as there are more than `limit`.

    With `step`, each time is moved to the start of its step, or as near as a timestamp gets.
    """
    store = selection.store
    type = store.schema.columns[column].type

    def values_in(segment: int) -> Tally:
        if step == 1:
            return tally_segment(selection, column, segment)
        entry = store.segments[segment].chunks[column]
        low, high = cast(tuple[int, int], zone(type, entry))
        if entry.non_null == store.segments[segment].rows and low // step == high // step:
            picks = selection.picks(segment)
            steps = np.array([low // step] if picks is None or len(picks) else [], np.int64)
        else:
            steps = arrays.to_numpy(tally_segment(selection, column, segment).values) // step
        distinct = np.unique_counts(steps).values  # plain `unique` imports numpy.ma, which is slow
        starts = [max(number * step, EARLIEST) for number in distinct[: limit + 1].tolist()]
        return Tally.of(Vector(type, arrays.from_numpy(np.array(starts, np.int64))))

    def gather() -> Array | None:
        found, count, size = [Tally.empty(type)], 0, 0
        for tally in store.in_order(values_in, selection.segments()):
            found.append(tally)
            count, size = count + len(tally), size + tally.nbytes
            if count > limit or size > MAX_LISTED_SIZE:
                found = [Tally.joined(found).merged()]
                count, size = len(found[0]), found[0].nbytes
                if count > limit or size > MAX_LISTED_SIZE:
                    return None
        return Tally.joined(found).merged().values

    return selection.answer(("few values", column, limit, step), gather, store.cache)


def has_few_values(selection: Selection, column: int, limit: int, step: int = 1) -> bool:
    """Whether a column has at most `limit` distinct values. It is decoded only if the footer cannot tell."""
    store = selection.store
    type = store.schema.columns[column].type
    entries = [entry for segment in store.segments if (entry := segment.chunks[column]).non_null]
    if sum(entry.non_null for entry in entries) <= limit:
        return True
    if type.kind is Kind.INTEGER:
        lows, highs = zip(*(zone(type, entry) for entry in entries), strict=True)
        if max(highs) // step - min(lows) // step < limit:
            return True
    question = ("has few values", column, limit, step)
    return selection.answer(question, lambda: few_values(selection, column, limit, step) is not None)
