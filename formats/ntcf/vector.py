"""A column in memory, for some rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.schema import IP_SIZE, Type

Value = int | bytes
"""A timestamp is signed, an address is 16 bytes, and a bool is 0 or 1."""

CELL_WEIGHT = 16


@dataclass(frozen=True, slots=True)
class Vector:
    """A column as its entries, and the entry of each row.

    Work is done once for each entry, and its result is then spread over the rows.
    """

    type: Type
    entries: Array
    """int64 for timestamps, uint64 for other integers, and `arrays.ADDRESS` or `arrays.STRING`."""
    codes: Numbers | None = None
    """The entry of each row. None if row i has entry i."""
    present: Mask | None = None
    """None if no row is null. The entry of a null row means nothing."""

    @classmethod
    def null(cls, type: Type) -> Self:
        """One row, which is null."""
        if type.is_text:
            entries = arrays.from_strings([b""])
        elif type is Type.IP:
            entries = arrays.from_numpy(np.zeros((1, IP_SIZE), np.uint8), arrays.ADDRESS)
        else:
            entries = arrays.from_numpy(np.zeros(1, np.int64 if type is Type.TIMESTAMP else np.uint64))
        return cls(type, entries, None, np.array([False]))

    @classmethod
    def joined(cls, vectors: Sequence[Self]) -> Self:
        """Join vectors end to end."""
        codes = present = None
        if any(vector.codes is not None for vector in vectors):
            firsts = accumulate((len(vector.entries) for vector in vectors), initial=0)
            own = (
                np.arange(len(one)) if one.codes is None else one.codes.astype(np.int64) for one in vectors
            )
            codes = np.concatenate([some + first for some, first in zip(own, firsts, strict=False)])
        if any(vector.present is not None for vector in vectors):
            masks = [np.ones(len(one), np.bool_) if one.present is None else one.present for one in vectors]
            present = np.concatenate(masks)
        entries = pa.concat_arrays([vector.entries for vector in vectors])
        return cls(vectors[0].type, entries, codes, None if present is None or present.all() else present)

    def __len__(self) -> int:
        return len(self.entries if self.codes is None else self.codes)

    @property
    def nbytes(self) -> int:
        codes, present = self.codes, self.present
        size: int = self.entries.get_total_buffer_size()
        return size + (0 if codes is None else codes.nbytes) + (0 if present is None else present.nbytes)

    def spread(self, by_entry: Numbers) -> Numbers:
        """What each row gets, given what each entry gets."""
        return by_entry if self.codes is None else by_entry.take(self.codes)

    def where(self, by_entry: Mask) -> Mask:
        """The rows that are not null and have one of these entries."""
        rows = self.spread(by_entry)
        return rows if self.present is None else rows & self.present

    def take(self, rows: Numbers | slice) -> Self:
        present = None if self.present is None else self.present[rows]
        if self.codes is not None:
            return type(self)(self.type, self.entries, self.codes[rows], present)
        entries = self.entries[rows] if isinstance(rows, slice) else arrays.take(self.entries, rows)
        return type(self)(self.type, entries, None, present)

    def trimmed(self, size: int) -> Self:
        """Drop the entries that no row uses, if the entries outnumber the rows or take over `size` bytes."""
        if self.codes is None or (len(self.entries) <= len(self) and arrays.size_of(self.entries) <= size):
            return self
        return self.flat()

    def compact(self) -> Self:
        """With only the entries that a row has, in buffers of their own."""
        if self.codes is None:
            return self
        used, codes = np.unique(self.codes, return_inverse=True)
        return type(self)(
            self.type, arrays.take(self.entries, used), codes.astype(self.codes.dtype), self.present
        )

    def flat(self) -> Self:
        """With an entry for each row, and no others."""
        if self.codes is None:
            return self
        return type(self)(self.type, arrays.take(self.entries, self.codes), None, self.present)


Block = Sequence[Vector]
"""Columns of equal length, at least one."""


def coalesced(blocks: Iterable[Block], rows: int, size: int) -> Iterator[Block]:
    """Join short blocks, up to about so many rows or bytes. Each block costs a fixed time to write out."""
    waiting: list[Block] = []
    count = weight = 0
    for block in blocks:
        is_short = len(block[0]) < rows
        if is_short:
            waiting.append([vector.trimmed(size // len(block)) for vector in block])
            count, weight = count + len(block[0]), weight + sum(vector.nbytes for vector in waiting[-1])
        if waiting and (count >= rows or weight >= size or not is_short):
            yield joined(waiting)
            waiting, count, weight = [], 0, 0
        if not is_short:
            yield block
    if waiting:
        yield joined(waiting)


def joined(blocks: Sequence[Block]) -> Block:
    return blocks[0] if len(blocks) == 1 else [Vector.joined(column) for column in zip(*blocks, strict=True)]


def first_rows(blocks: Iterable[Block], limit: int) -> Iterator[Block]:
    """No block is asked for once `limit` rows have come."""
    blocks = iter(blocks)
    while limit and (block := next(blocks, None)):
        rows = min(limit, len(block[0]))
        limit -= rows
        if rows:
            yield [vector.take(slice(rows)) for vector in block]


def longest_row(block: Block) -> int:
    """The bytes of text in the row that has most."""
    return int(_text_sizes(block).max(initial=0))


def row_bound(block: Block) -> int:
    """Return an upper bound on `longest_row`, which is much quicker to find."""
    return sum(
        int(arrays.lengths_of(vector.entries).max(initial=0)) for vector in block if vector.type.is_text
    )


def _text_sizes(block: Block) -> Numbers:
    sizes = np.zeros(len(block[0]), np.int64)
    for vector in block:
        if vector.type.is_text:
            sizes += vector.spread(arrays.lengths_of(vector.entries))
    return sizes


def cuts(block: Block, size: int, row_weight: int = 0) -> Iterator[slice]:
    """Runs of rows that hold about `size` bytes once every value is written out, or a single row."""
    rows = len(block[0])
    fixed = row_weight + CELL_WEIGHT * len(block)
    if rows and rows * (fixed + row_bound(block)) <= size:
        yield slice(0, rows)
        return
    weights = _text_sizes(block) + fixed
    ends = np.cumsum(weights)
    start = 0
    while start < rows:
        stop = max(start + 1, int(np.searchsorted(ends, ends[start] - weights[start] + size, "right")))
        yield slice(start, stop)
        start = stop
