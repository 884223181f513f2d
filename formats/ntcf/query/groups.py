"""Rows brought together by a key, with what is needed to go on to a sum, an extreme or a distinct count."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pyarrow as pa

from formats.errors import LimitExceeded
from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.query.amounts import Amounts
from formats.ntcf.vector import Vector

MAX_SIZE = 128 << 20
"""Of the groups of one question. Merging them takes several times as much."""
MERGED_EVERY = 8 << 20

Function = Literal["count", "sum", "avg", "min", "max", "distinct"]
Values = Amounts | Array


@dataclass(frozen=True, slots=True)
class Groups:
    """Each row has a key, and stands for `counts` values of the column that is measured.

    Where that is not 0, `values` has their sum or their extreme. For a distinct count it has the one value
    that they all are, so that a key has a row for each of its values.
    """

    function: Function
    keys: Vector
    counts: Numbers
    values: Values | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        first, some = parts[0], [part.values for part in parts]
        values: Values | None = None
        if first.values is not None:
            values = Amounts.joined(some) if isinstance(first.values, Amounts) else pa.concat_arrays(some)  # type: ignore[arg-type]
        keys = Vector.joined([part.keys for part in parts])
        return cls(first.function, keys, np.concatenate([part.counts for part in parts]), values)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.counts.nbytes + (0 if self.values is None else size_of(self.values))

    def merged(self) -> Self:
        """With one row for each key, or for a distinct count, for each key and value."""
        groups, keys = numbered(self.keys)
        if self.function == "distinct":
            return self._pairs(groups, keys)
        counts = np.zeros(len(keys), np.int64)
        np.add.at(counts, groups, self.counts)
        values = self.values
        if self.function in ("min", "max"):
            order = ascending(values)
            order = order[self.counts[order] > 0]
            order = order[::-1] if self.function == "min" else order
            places = np.full(len(keys), -1)
            np.maximum.at(places, groups[order], np.arange(len(order)))
            values = taken(values, np.append(order, 0)[places])
        elif isinstance(values, Amounts):
            values = values.sums(groups, len(keys))
        return type(self)(self.function, keys, counts, values)

    def _pairs(self, groups: Numbers, keys: Vector) -> Self:
        numbers, values = numbered(Vector(self.keys.type, self.values, None, self.counts > 0))
        pairs = np.unique_counts(groups.astype(np.int64) * len(values) + numbers).values
        of_keys, of_values = np.divmod(pairs, max(1, len(values)))
        values = values.take(of_values)
        counts = np.ones(len(pairs), np.int64) if values.present is None else values.present.astype(np.int64)
        return type(self)(self.function, keys.take(of_keys), counts, values.entries)


def gathered(parts: Iterable[Groups]) -> Groups:
    """Merge at least one part. Merges become rarer as the groups grow, since each takes longer."""
    waiting, size, room = [], 0, MERGED_EVERY
    for part in parts:
        waiting.append(part)
        if (size := size + part.nbytes + 1024) > room:
            waiting = [_merged(waiting)]
            size, room = 0, min(max(MERGED_EVERY, waiting[0].nbytes), MAX_SIZE // 4)
    return waiting[0] if len(waiting) == 1 else _merged(waiting)


def _merged(parts: list[Groups]) -> Groups:
    joined = Groups.joined(parts)
    parts.clear()
    merged = joined.merged()
    if merged.nbytes > MAX_SIZE:
        what = "pairs of values" if merged.function == "distinct" else "groups"
        raise LimitExceeded(
            f"the first {len(merged):,} {what} are over the limit of {MAX_SIZE >> 20} MiB;"
            " filter the rows first"
        )
    return merged


def numbered(vector: Vector) -> tuple[Numbers, Vector]:
    """Return the number of each row's value, and the values, of which one may be null."""
    if vector.codes is not None and len(vector.entries) > len(vector):
        vector = vector.flat()
    encoded = arrays.compute("dictionary_encode", vector.entries)
    null = len(encoded.dictionary)
    numbers = vector.spread(arrays.to_numpy(encoded.indices))
    if vector.present is not None:
        numbers = np.where(vector.present, numbers, null)
    is_used = np.zeros(null + 1, np.bool_)
    is_used[numbers] = True
    if is_used[:null].all() and not is_used[null]:
        return numbers, Vector(vector.type, encoded.dictionary)
    used = np.flatnonzero(is_used)
    entries = arrays.take(encoded.dictionary, np.minimum(used, null - 1))
    present = used < null if is_used[null] else None
    return (np.cumsum(is_used, dtype=np.int32) - 1)[numbers], Vector(vector.type, entries, None, present)


def ascending(values: Values) -> Numbers:
    if isinstance(values, Amounts):
        return np.argsort(values.integers, kind="stable")
    return arrays.ascending(values)


def size_of(values: Values) -> int:
    return values.nbytes if isinstance(values, Amounts) else arrays.size_of(values)


def taken(values: Values, positions: Numbers) -> Values:
    return values.take(positions) if isinstance(values, Amounts) else arrays.take(values, positions)
