"""One column of one segment, as the encodings and the indexes need it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.schema import IP_SIZE, IPV4_PREFIX, Kind
from formats.ntcf.writing.rows import CODED, lengths_of


@dataclass(frozen=True)
class Coding:
    dictionary: Array
    """The distinct values of the rows, ascending."""
    ordinals: Numbers
    first_key: int
    """1 if the dictionary starts with a placeholder that only null rows have, else 0."""


class Values:
    """Each form of the values is made when it is first needed, since most encodings need only one."""

    def __init__(self, parts: Sequence[Array], kind: Kind) -> None:
        self.kind = kind
        self.present = np.concatenate([arrays.to_mask(part.is_valid()) for part in parts])
        self.non_null = int(np.count_nonzero(self.present))
        self._parts, self._is_coded = parts, any(part.type == CODED for part in parts)
        self._rows: Array | None = None
        self._coding: Coding | None = None

    def __len__(self) -> int:
        return len(self.present)

    @property
    def rows(self) -> Array:
        """uint64 or `arrays.STRING`, with the placeholder (zero, or no bytes) in each null row."""
        if self._rows is None:
            rows = joined(self._parts)
            self._rows = rows.fill_null(0 if self.kind is Kind.INTEGER else b"") if rows.null_count else rows
        return self._rows

    @property
    def numbers(self) -> Numbers:
        return arrays.to_numpy(self.rows)

    def lengths(self) -> Numbers:
        if self._rows is not None or not self._is_coded:
            return arrays.lengths_of(self.rows)
        return np.concatenate([lengths_of(part) * arrays.to_mask(part.is_valid()) for part in self._parts])

    @property
    def coding(self) -> Coding:
        if self._coding is None:
            if self.kind is Kind.INTEGER:
                distinct, ordinals = _ranked(self.numbers)
                self._coding = self._coded(arrays.from_numpy(distinct), ordinals)
            elif self._is_coded:
                self._coding = self._coded(*_ranked_entries(self._parts))
            else:
                self._coding = self._coded(*_ranked_ipv4(self.rows) or _ranked_strings(self.rows))
        return self._coding

    @property
    def keys(self) -> Array:
        """The distinct values of the rows that are not null, ascending."""
        return self.coding.dictionary[self.coding.first_key :]

    @property
    def bounds(self) -> tuple[int | bytes, int | bytes]:
        """The zone map. With no values at all, it is the placeholder twice."""
        if not self.non_null:
            return self.rows[0].as_py(), self.rows[0].as_py()
        if self._coding:
            return self.keys[0].as_py(), self.keys[-1].as_py()
        least, greatest = pc.min_max(
            self.rows if self.non_null == len(self) else self.rows.filter(arrays.from_mask(self.present))
        ).values()
        return least.as_py(), greatest.as_py()

    def _coded(self, dictionary: Array, ordinals: Numbers) -> Coding:
        return Coding(dictionary, ordinals, int(not (self.present & (ordinals == 0)).any()))


def joined(parts: Sequence[Array]) -> Array:
    plain = [part.dictionary_decode() if part.type == CODED else part for part in parts]
    return pa.concat_arrays(plain) if len(plain) > 1 else plain[0]


def _ranked(numbers: Numbers) -> tuple[Numbers, Numbers]:
    """The distinct numbers, ascending, and the place of each row's among them."""
    least, row_bits = numbers.min(), len(numbers).bit_length()
    span = int(numbers.max() - least)
    if span <= 2 * len(numbers):  # no sort is needed
        offsets = (numbers - least).view(np.int64)
        is_used = np.zeros(span + 1, np.bool_)
        is_used[offsets] = True
        return np.flatnonzero(is_used).view(np.uint64) + least, (np.cumsum(is_used) - 1).take(offsets)
    if span.bit_length() + row_bits > 64:
        return np.unique(numbers, return_inverse=True)
    # Sorting numbers that carry their row is several times as quick as sorting the rows.
    tagged = np.sort((numbers - least) << row_bits | np.arange(len(numbers), dtype=np.uint64))
    ordered, rows = tagged >> row_bits, (tagged & (1 << row_bits) - 1).view(np.int64)
    is_new = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    ordinals = np.empty(len(numbers), np.int64)
    ordinals[rows] = np.cumsum(is_new) - 1
    return ordered.take(np.flatnonzero(is_new)) + least, ordinals


def _ranked_ipv4(rows: Array) -> tuple[Array, Numbers] | None:
    """Addresses that are all IPv4 are ranked as numbers."""
    data = arrays.bytes_of(rows)
    if data[: len(IPV4_PREFIX)].tobytes() != IPV4_PREFIX or (arrays.lengths_of(rows) != IP_SIZE).any():
        return None
    halves = data.view(">u8").astype(np.uint64)
    if halves[0::2].any() or (halves[1::2] >> 32 != 0xFFFF).any():
        return None
    distinct, ordinals = _ranked(halves[1::2])
    table = np.zeros((len(distinct), 2), ">u8")
    table[:, 1] = distinct
    return arrays.from_offsets(np.arange(len(table) + 1) * IP_SIZE, table.view(np.uint8).ravel()), ordinals


def _ranked_strings(rows: Array) -> tuple[Array, Numbers]:
    coded = rows.dictionary_encode()
    order = arrays.to_numpy(pc.sort_indices(coded.dictionary).view(pa.int64()))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return arrays.take(coded.dictionary, order), ranks.take(arrays.to_numpy(coded.indices))


def _ranked_entries(parts: Sequence[Array]) -> tuple[Array, Numbers]:
    """Like `_ranked_strings`, with the work done on the parts' own dictionaries."""
    entries, codes, first = [arrays.from_strings([b""])], [], 1
    for part in (part if part.type == CODED else part.dictionary_encode() for part in parts):
        entries.append(part.dictionary)
        codes.append(arrays.to_numpy(part.indices.fill_null(-first)) + np.int64(first))
        first += len(part.dictionary)
    rows, is_used = np.concatenate(codes), np.zeros(first, np.bool_)
    is_used[rows] = True
    dictionary, ranks = _ranked_strings(arrays.take(pa.concat_arrays(entries), np.flatnonzero(is_used)))
    return dictionary, ranks.take(np.cumsum(is_used) - 1).take(rows)
