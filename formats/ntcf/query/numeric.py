"""Text columns whose values are all numbers: their least and greatest, and their Arrow type."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import pyarrow as pa

from formats.ntcf.filtering import readings
from formats.ntcf.filtering.conditions import ALWAYS
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.tally import tally_segment


@dataclass(frozen=True)
class Numeric:
    extremes: list[bytes]
    """The least and the greatest, as they are spelled, unless there is no value."""
    is_whole: bool

    @classmethod
    def joined(cls, parts: Iterable["Numeric | None"]) -> "Numeric | None":
        found = []
        for part in parts:
            if part is None:
                return None
            found.append(part)
        extremes = readings.extremes_of([end for part in found for end in part.extremes])
        return cls(extremes, all(part.is_whole for part in found))

    @property
    def arrow_type(self) -> pa.DataType | None:
        """None if there is no value, or if the type would not hold them all."""
        if not self.extremes:
            return None
        least, greatest = (Decimal(end.decode()) for end in self.extremes)
        if self.is_whole:  # as doubles, two long identifiers could become one
            return pa.int64() if least >= -(1 << 63) and greatest < 1 << 63 else None
        return pa.float64() if math.isfinite(least) and math.isfinite(greatest) else None


def numeric(selection: Selection, column: int) -> Numeric | None:
    """None unless the column is text, and each of its selected values is a number."""
    if not selection.store.schema.columns[column].type.is_text:
        return None

    return selection.answer(
        ("numeric", column),
        lambda: Numeric.joined(selection.each(partial(_in_segment, column), Numeric.joined)),
    )


def _in_segment(column: int, selection: Selection, segment: int) -> Numeric | None:
    values = tally_segment(selection, column, segment).values
    if not readings.are_numbers(values).all():
        return None
    extremes = readings.Decimals(values).extremes() if len(values) else []
    return Numeric(extremes, bool(readings.are_whole(values).all()))


def number_type(selection: Selection, column: int) -> pa.DataType | None:
    """int64 or float64 for a text column of numbers.

    The whole table decides, so that all its views agree. Failing that, the selected rows do, since a filter
    may have left the odd values out.
    """
    found = numeric(selection.instead(ALWAYS), column) or numeric(selection, column)
    return found and found.arrow_type
