"""A column in memory, for some rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, groupby
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.schema import IP_SIZE, Type

Value = int | bytes
"""A timestamp is signed, an address is 16 bytes, and a bool is 0 or 1."""

Values = list[Value | None]

CELL_WEIGHT = 16
SMALL_ENTRIES = 16 << 10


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
        return cls.of(type, [None])

    @classmethod
    def of(cls, type: Type, values: Values) -> Self:
        filler = b"" if type.is_text else bytes(IP_SIZE) if type is Type.IP else 0
        filled: list[Any] = [filler if value is None else value for value in values]
        if type.is_text:
            entries = arrays.from_strings(filled)
        elif type is Type.IP:
            entries = arrays.from_numpy(
                np.frombuffer(b"".join(filled), np.uint8).reshape(-1, IP_SIZE), arrays.ADDRESS
            )
        else:
            entries = arrays.from_numpy(np.array(filled, np.int64 if type is Type.TIMESTAMP else np.uint64))
        present = np.array([value is not None for value in values]) if None in values else None
        return cls(type, entries, None, present)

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

    def values_at(self, rows: Numbers | None = None) -> Values:
        """For a few rows."""
        rows = np.arange(len(self)) if rows is None else rows
        codes = (rows if self.codes is None else self.codes[rows]).tolist()
        present = [True] * len(codes) if self.present is None else self.present[rows].tolist()
        return [
            self.entries[code].as_py() if there else None for code, there in zip(codes, present, strict=True)
        ]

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


class Handful(Sequence[Vector]):
    """A block of a few rows, as Python's own values.

    To make a vector takes longer than to decode these, so they are mostly joined with others first.
    """

    def __init__(self, types: Sequence[Type], columns: Sequence[Values]) -> None:
        self.types, self.columns = types, columns

    def __len__(self) -> int:
        return len(self.types)

    def __getitem__(self, column: Any) -> Any:
        return self._vectors[column]

    @cached_property
    def _vectors(self) -> list[Vector]:
        return list(map(Vector.of, self.types, self.columns))

    @cached_property
    def nbytes(self) -> int:
        texts = (values for type, values in zip(self.types, self.columns, strict=True) if type.is_text)
        text_size = sum(len(value) for values in texts for value in values if isinstance(value, bytes))
        return text_size + CELL_WEIGHT * len(self) * rows_in(self)


def rows_in(block: Block) -> int:
    return len(block.columns[0] if type(block) is Handful else block[0])


def size_of(block: Block) -> int:
    return block.nbytes if type(block) is Handful else sum(vector.nbytes for vector in block)


def lightened(block: Block) -> Block:
    """A large column of a short block loses its unused entries, or joining would copy them all."""
    return (
        block
        if type(block) is Handful
        else [one.compact() if one.nbytes > SMALL_ENTRIES else one for one in block]
    )


def coalesced(blocks: Iterable[Block], rows: int, size: int) -> Iterator[Block]:
    """Join short blocks, up to about so many rows or bytes. Each block costs a fixed time to write out."""
    waiting: list[Block] = []
    count = weight = 0
    for block in blocks:
        is_short = rows_in(block) < rows
        if is_short:
            waiting.append(lightened(block))
            count, weight = count + rows_in(block), weight + size_of(waiting[-1])
        if waiting and (count >= rows or weight >= size or not is_short):
            yield joined(waiting)
            waiting, count, weight = [], 0, 0
        if not is_short:
            yield block
    if waiting:
        yield joined(waiting)


def joined(blocks: Sequence[Block]) -> Block:
    parts: list[Block] = []
    for kind, run in groupby(blocks, type):
        if kind is Handful:
            some = cast(list[Handful], list(run))
            columns = zip(*(block.columns for block in some), strict=True)
            parts.append(Handful(some[0].types, [list(chain(*column)) for column in columns]))
        else:
            parts += run
    return parts[0] if len(parts) == 1 else [Vector.joined(column) for column in zip(*parts, strict=True)]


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
