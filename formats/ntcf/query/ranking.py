"""A column's values, most frequent first, in bounded memory however many there are.

The values are tallied in bands: ascending ranges, each as wide as fits in memory. Most columns need one.
The most frequent values of all bands are kept. The rest, which share a few low counts, are listed a count
and a band at a time, by tallying that band again.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from formats.ntcf import arrays
from formats.ntcf.arrays import Array
from formats.ntcf.filtering.conditions import Within
from formats.ntcf.limits import MAX_ROW_SIZE, check_limit
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.tally import Tally, tally_segment
from formats.ntcf.schema import Type
from formats.ntcf.vector import Block, Value, Vector

BAND_SIZE = 16 << 20
MAX_BANDS = 1024


@dataclass
class _Counter:
    """Tallies the values of a segment that may belong to a band."""

    column: int
    after: Value | None
    last: Value | None = None
    """It comes down as the band fills."""

    def __call__(self, selection: Selection, segment: int) -> Tally:
        if self.after is None:
            return tally_segment(selection, self.column, segment)  # the first band has the nulls
        bounds = [Within(0, ((None, self.after),), negated=True), Within(0, ((None, self.last),))]
        return tally_segment(selection, self.column, segment, bounds[:1] if self.last is None else bounds)


@dataclass(frozen=True, slots=True)
class Band:
    tally: Tally
    last: Value | None
    """The greatest value, unless this is the final band."""

    @property
    def nbytes(self) -> int:
        return self.tally.nbytes


@dataclass(frozen=True, slots=True)
class Tie:
    """The values of one band, or else the nulls, that occur `count` times."""

    count: int
    band: int | None


@dataclass(frozen=True)
class Summary:
    distinct: int
    nulls: int
    extremes: Array
    """The least and the greatest value, if there is any."""
    kept: Tally
    band_starts: tuple[Value | None, ...]
    """For each band, the last value of the band before it."""
    parts: tuple[slice | Tie, ...]
    """The ranking in order. A slice is some of the values that were kept."""

    @property
    def nbytes(self) -> int:
        values = self.kept.nbytes + arrays.size_of(self.extremes) + _weight(self.band_starts)
        return values + 100 * len(self.parts)


class Ranking:
    """Equal counts are in ascending order of value, after the nulls."""

    def __init__(self, selection: Selection, column: int) -> None:
        self.type = selection.store.schema.columns[column].type
        self.key = selection.key_of(("ranking", column))
        self._selection, self._column = selection, column
        self._cache = selection.store.cache

    def summary(self) -> Summary:
        return self._cache.get(self.key, self._summarise)

    def block(self, number: int) -> Block:
        """The counts and the values of one of the summary's parts."""
        summary = self.summary()
        part = summary.parts[number]
        if isinstance(part, slice):
            counts, values = summary.kept.counts[part], Vector(self.type, summary.kept.values[part])
        elif part.band is None:
            counts, values = np.array([part.count]), Vector.null(self.type)
        else:
            tally = self._band(part.band, summary.band_starts[part.band]).tally
            tied = tally.take(np.flatnonzero(tally.counts == part.count))
            counts, values = tied.counts, Vector(self.type, tied.values)
        return [Vector(Type.UINT, arrays.from_numpy(counts.astype(np.uint64))), values]

    def blocks(self) -> Iterator[Block]:
        yield from map(self.block, range(len(self.summary().parts)))

    def _summarise(self) -> Summary:
        kept = extremes = Tally.empty(self.type)
        floor = distinct = nulls = 0  # every value that occurs more than `floor` times is kept
        starts: list[Value | None] = [None]
        ties: list[Tie] = []
        while True:
            band = self._band(len(starts) - 1, starts[-1])
            tally = band.tally
            distinct, nulls = distinct + len(tally), nulls + tally.nulls
            ties += [Tie(count, len(starts) - 1) for count in np.unique_counts(tally.counts).values.tolist()]
            extremes = _ends(Tally.joined([extremes, _ends(tally)]))
            kept = Tally.joined([kept, tally.take(np.flatnonzero(tally.counts > floor))])
            kept = kept.take(np.argsort(-kept.counts, kind="stable"))
            if (room := kept.fitting(BAND_SIZE // 2)) < len(kept):
                floor = int(kept.counts[room])
                kept = kept.take(np.flatnonzero(kept.counts > floor))
            if band.last is None:
                parts = _parts(kept, [tie for tie in ties if tie.count <= floor], nulls, floor)
                return Summary(distinct, nulls, extremes.values, kept, tuple(starts), parts)
            starts.append(band.last)
            check_limit(len(starts), MAX_BANDS, "passes to count a column's values")
            check_limit(_weight(starts), MAX_ROW_SIZE, "bytes in the values that part those passes")

    def _band(self, number: int, after: Value | None) -> Band:
        return self._cache.get((self.key, number), lambda: self._tally_band(after))

    def _tally_band(self, after: Value | None) -> Band:
        """The least values above `after` that fit. Once one is dropped, all beyond it are left out."""
        counter = _Counter(self._column, after)

        def merge(tallies: list[Tally]) -> Tally:
            if counter.last is not None:
                tallies = [some.passing(Within(0, ((None, counter.last),))) for some in tallies]
            merged = Tally.joined(tallies).merged()
            if (room := merged.fitting(BAND_SIZE)) < len(merged):
                merged = merged.take(np.arange(room))
                counter.last = merged.values[-1].as_py()
            return merged

        pending, size = [Tally.empty(self.type)], 0
        for some in self._selection.each(counter, _combined):
            pending.append(some)
            size += some.nbytes + 512
            if size > BAND_SIZE // 2:
                pending, size = [merge(pending)], 0
        merged = merge(pending)
        return Band(merged, counter.last)


def _combined(tallies: Iterable[Tally]) -> Tally:
    return Tally.joined(list(tallies)).merged()


def _ends(tally: Tally) -> Tally:
    return tally.take(np.array([0, len(tally) - 1])) if len(tally) else tally


def _weight(values: Sequence[Value | None]) -> int:
    return sum(len(value) for value in values if isinstance(value, bytes))


def _parts(kept: Tally, ties: list[Tie], nulls: int, floor: int) -> tuple[slice | Tie, ...]:
    head: list[slice | Tie] = [slice(None)]
    if nulls > floor:
        place = int(np.count_nonzero(kept.counts > nulls))
        head = [slice(place), Tie(nulls, None), slice(place, None)]
    elif nulls:
        ties = [Tie(nulls, None), *ties]
    return (*head, *sorted(ties, key=lambda tie: -tie.count))
