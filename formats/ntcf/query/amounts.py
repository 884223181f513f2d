"""Exact numbers of any size, so that a sum is the same in whatever order it is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Self, cast

import numpy as np
import pyarrow as pa

from formats.errors import InvalidInput, LimitExceeded
from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.filtering import readings
from formats.ntcf.limits import check_limit

MAX_DIGITS = 1000
"""Of a number in text, as it is spelled."""

_ROOM = 1 << 62
"""Integers that stay below this are int64. Others are Python's own, which are much slower."""
_INT64_DIGITS = 18
_DECIMAL_DIGITS = 38
_EXACT_DOUBLES = 1 << 53


class NotANumber(InvalidInput):
    """Its message is the start of the text."""


@dataclass(frozen=True, slots=True)
class Amounts:
    """Each of the integers stands for itself divided by 10 to the power of `scale`."""

    integers: Numbers
    scale: int = 0

    @classmethod
    def of(cls, entries: Array) -> Self:
        """From unsigned integers, or from text."""
        if entries.type != arrays.STRING:
            numbers = arrays.to_numpy(entries)
            return cls(numbers.view(np.int64) if numbers.max(initial=0) < _ROOM else numbers.astype(object))
        if not (are_numbers := readings.are_numbers(entries)).all():
            raise NotANumber(
                entries[int(are_numbers.argmin())].as_py()[:60].decode(errors="backslashreplace")
            )
        text = readings.bare_numbers(entries)
        lengths = arrays.lengths_of(text)
        longest = check_limit(int(lengths.max(initial=0)), MAX_DIGITS, "digits in a number")
        dots = arrays.to_numpy(
            arrays.compute("find_substring", text, options=arrays.kernels.MatchSubstringOptions("."))
        )
        places = np.where(dots < 0, 0, lengths - dots - 1)
        scale = int(places.max(initial=0))
        if longest > _INT64_DIGITS + 1 or (lengths - places).max(initial=0) + scale > _INT64_DIGITS:
            return cls._of_any(text)
        if arrays.matching(text, "[eE]").any():
            return cls._of_any(text)
        digits = readings.as_numbers(arrays.replaced(text, b".", b""), pa.int64())
        return cls(arrays.to_numpy(digits) * 10 ** (scale - places), scale)

    @classmethod
    def _of_any(cls, text: Array) -> Self:
        numbers = [Decimal(one.decode()) for one in text.to_pylist()]
        scale = max([0, *(-cast(int, number.as_tuple().exponent) for number in numbers)])
        ratios, unit = (number.as_integer_ratio() for number in numbers), 10**scale
        return cls(np.array([above * unit // below for above, below in ratios], object), scale)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        scale = max(part.scale for part in parts)
        return cls(np.concatenate([part._times(10 ** (scale - part.scale)) for part in parts]), scale)

    @property
    def nbytes(self) -> int:
        each = 48 + self._largest().bit_length() // 7 if self.integers.dtype == object else 8
        return each * len(self.integers)

    def take(self, positions: Numbers) -> Self:
        return type(self)(self.integers[positions], self.scale)

    def sums(self, groups: Numbers, count: int) -> Self:
        """The sum for each of `count` groups, given the group of each number."""
        fits = self.integers.dtype != object and np.abs(self.integers).sum(dtype=np.float64) < _ROOM
        sums = np.zeros(count, np.int64 if fits else object)
        np.add.at(sums, groups, self.integers if fits else self.integers.astype(object))
        return type(self)(sums, self.scale)

    def means(self, counts: Numbers) -> Numbers:
        """The nearest double to each number divided by its count."""
        unit = 10**self.scale
        if max(self._largest(), unit * int(counts.max(initial=1))) < _EXACT_DOUBLES:
            return np.asarray(self.integers.astype(np.int64) / (counts * unit))
        try:
            return np.asarray(self.integers.astype(object) / (counts.astype(object) * unit), np.float64)
        except OverflowError:
            raise LimitExceeded("an average is too large for a double") from None

    @property
    def arrow_type(self) -> pa.DataType:
        """The first of int64, a decimal and text that holds all the numbers."""
        if not self.scale and self._largest() < 1 << 63:
            return pa.int64()
        fits = self._largest() < 10**_DECIMAL_DIGITS and self.scale <= _DECIMAL_DIGITS
        return pa.decimal128(_DECIMAL_DIGITS, self.scale) if fits else pa.string()

    def entries(self) -> Array:
        """As int64 if they fit, and else spelled out, with no exponent and no zeros at a fraction's end."""
        if self.arrow_type == pa.int64():
            return arrays.from_numpy(self.integers.astype(np.int64))
        return arrays.from_strings([_spelled(number, self.scale) for number in self.integers.tolist()])

    def _largest(self) -> int:
        return int(np.abs(self.integers).max(initial=0))

    def _times(self, factor: int) -> Numbers:
        if factor == 1:
            return self.integers
        return (
            self.integers if max(1, self._largest()) * factor < _ROOM else self.integers.astype(object)
        ) * factor


def _spelled(integer: int, scale: int) -> bytes:
    whole, fraction = divmod(abs(integer), 10**scale)
    return b"-" * (integer < 0) + (b"%d.%0*d" % (whole, scale, fraction)).rstrip(b"0").rstrip(b".")
