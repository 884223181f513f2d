"""One column of one segment, as the encodings and the indexes need it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.schema import Kind


@dataclass(frozen=True)
class Values:
    kind: Kind
    rows: Array
    """uint64 or `arrays.STRING`, with the placeholder (zero, or no bytes) in each null row."""
    present: Mask
    dictionary: Array
    """The distinct values of `rows`, ascending."""
    ordinals: Numbers
    first_key: int
    """1 if the dictionary starts with a placeholder that only null rows have, else 0."""

    @classmethod
    def of(cls, column: Array, kind: Kind) -> Self:
        present = arrays.to_mask(column.is_valid())
        rows = column.fill_null(0 if kind is Kind.INTEGER else b"")
        if kind is Kind.INTEGER:
            distinct, ordinals = np.unique(arrays.to_numpy(rows), return_inverse=True)
            dictionary = arrays.from_numpy(distinct)
        else:
            coded = rows.dictionary_encode()
            order = arrays.to_numpy(pc.sort_indices(coded.dictionary).view(pa.int64()))
            dictionary = arrays.take(coded.dictionary, order)
            ranks = np.empty_like(order)
            ranks[order] = np.arange(len(order))
            ordinals = ranks[arrays.to_numpy(coded.indices)]
        return cls(kind, rows, present, dictionary, ordinals, int(not (present & (ordinals == 0)).any()))

    @property
    def non_null(self) -> int:
        return int(np.count_nonzero(self.present))

    @property
    def keys(self) -> Array:
        """The distinct values of the rows that are not null, ascending."""
        return self.dictionary[self.first_key :]

    @property
    def bounds(self) -> tuple[int | bytes, int | bytes]:
        """The zone map. With no values at all, it is the placeholder twice."""
        keys = self.keys if self.non_null else self.dictionary
        return keys[0].as_py(), keys[-1].as_py()
