"""One column of one segment, as the encodings and the indexes need it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.schema import IP_SIZE, IPV4_PREFIX, Kind


@dataclass(frozen=True)
class Coding:
    dictionary: Array
    """The distinct values of the rows, ascending."""
    ordinals: Numbers
    first_key: int
    """1 if the dictionary starts with a placeholder that only null rows have, else 0."""


class Values:
    def __init__(self, column: Array, kind: Kind) -> None:
        self.kind = kind
        self.present = arrays.to_mask(column.is_valid())
        self.non_null = len(column) - column.null_count
        self.rows = column.fill_null(0 if kind is Kind.INTEGER else b"") if column.null_count else column
        """uint64 or `arrays.STRING`, with the placeholder (zero, or no bytes) in each null row."""
        self._column = column
        self._coding: Coding | None = None

    @property
    def numbers(self) -> Numbers:
        return arrays.to_numpy(self.rows)

    @property
    def coding(self) -> Coding:
        """It takes a sort, so it is made only for a dictionary or an index."""
        if self._coding is None:
            if self.kind is Kind.INTEGER:
                distinct, ordinals = _ranked(self.numbers)
                dictionary = arrays.from_numpy(distinct)
            else:
                dictionary, ordinals = _ranked_ipv4(self.rows) or _ranked_strings(self.rows)
            self._coding = Coding(dictionary, ordinals, int(not (self.present & (ordinals == 0)).any()))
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
        least, greatest = pc.min_max(self._column).values()
        return least.as_py(), greatest.as_py()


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
