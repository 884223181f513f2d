"""Text columns whose values are all numbers: their least and greatest, and their Arrow type."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa

from formats.ntcf.parallel import in_order_if_slow
from formats.ntcf.query import readings
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.tally import tally_segment


@dataclass(frozen=True)
class Numeric:
    extremes: list[bytes]
    """The least and the greatest, as they are spelled, unless there is no value."""
    is_whole: bool

    @classmethod
    def joined(cls, parts: Sequence["Numeric | None"]) -> "Numeric | None":
        found = [part for part in parts if part]
        if len(found) < len(parts):
            return None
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

    def in_segment(segment: int) -> Numeric | None:
        values = tally_segment(selection, column, segment).values
        if not readings.are_numbers(values).all():
            return None
        extremes = readings.Decimals(values).extremes() if len(values) else []
        return Numeric(extremes, bool(readings.are_whole(values).all()))

    def work() -> Numeric | None:
        parts = []
        for part in in_order_if_slow(in_segment, selection.segments()):
            if part is None:
                return None
            parts.append(part)
        return Numeric.joined(parts)

    return selection.answer(("numeric", column), work)


def number_type(selections: Sequence[Selection], column: int) -> pa.DataType | None:
    """int64 or float64 for a text column of numbers.

    The whole tables decide, so that all their views agree. Failing that, the selected rows do, since a
    filter may have left the odd values out.
    """
    found = Numeric.joined([numeric(Selection(one.store), column) for one in selections])
    found = found or Numeric.joined([numeric(one, column) for one in selections])
    return found and found.arrow_type
