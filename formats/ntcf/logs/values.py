"""A field's text as values of one type."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.addresses import parse_addresses
from formats.ntcf.arrays import Array, Mask
from formats.ntcf.logs import cells
from formats.ntcf.logs.cells import Cells
from formats.ntcf.logs.text import (
    NULL,
    Text,
    buffer_of,
    groups,
    is_given,
    lowered,
    offsets_of,
    trimmed,
    without,
)
from formats.ntcf.logs.times import Clock, Spelling
from formats.ntcf.schema import MAX_PORT, MAX_UINT, Type

BLANKS = (b"", b"-")
NULL_WORDS = (b"null", b"NULL", b"None", b"N/A", b"n/a", b"NA", b"#N/A", b"NaN", b"nan", b"\\N")
"""These words mean null in a column of numbers, times, addresses or bools, but not in one of text."""

PLAIN_NUMBER = r"0|[1-9]\d{0,19}"

# Arrow tries an import whenever it has to infer a Python value's type, which wide logs would feel.
LARGEST_UINT = pa.scalar(str(MAX_UINT).encode(), pa.binary())
LARGEST_PORT = pa.scalar(MAX_PORT, pa.uint64())
NO_NUMBER = pa.scalar(None, pa.uint64())
TRUTH_WORDS = pa.array([b"true", b"t", b"yes", b"1", b"false", b"f", b"no", b"0"], pa.binary())
TRUTHS = pa.array([True] * 4 + [False] * 4, pa.bool_())

MISFITS = {
    Type.IP: "is not an IP address",
    Type.UINT: "is not a whole number from 0 to 2^64 - 1",
    Type.PORT: f"is not a port from 0 to {LARGEST_PORT}",
    Type.BOOL: "is neither true nor false",
}


@dataclass(frozen=True)
class Reading:
    type: Type
    values: Array
    """One for each row: null if the row has none, or one that does not fit."""
    misfits: Mask | None = None
    """None if every value fits."""
    null_words: tuple[bytes, ...] = ()
    spelling: Spelling = Spelling.PLAIN

    @property
    def is_clean(self) -> bool:
        return self.misfits is None and not self.null_words


def read(column: Cells, type: Type, clock: Clock) -> Reading:
    """The cells as values of any type but text."""
    if cells.are_numbers(column) and (
        type is Type.UINT or (type is Type.PORT and column.type.bit_width <= 16)
    ):
        return Reading(type, column)
    entries, codes = cells.entries_of(column)
    text, spelling, words = meant(entries), Spelling.PLAIN, set[bytes]()
    if text.null_count > entries.null_count:
        words = set(trimmed(entries.filter(text.is_null())).drop_null().unique().to_pylist()) - set(BLANKS)
    if type is Type.TIMESTAMP:
        values, spelling = clock.parse(text)
    else:
        values = parse(text, type)
    misfits = (
        cells.rows_with(is_given(text) & ~is_given(values), codes)
        if values.null_count > text.null_count
        else None
    )
    return Reading(
        type, values if codes is None else values.take(codes), misfits, tuple(sorted(words)), spelling
    )


def meant(text: Text) -> Text:
    """Strip the values of padding, and replace the usual ways to say "no value" with null."""
    data, offsets = buffer_of(text), offsets_of(text)
    ends = np.concatenate([offsets[:-1], offsets[1:] - 1])
    is_padded = len(data) and (data.take(ends, mode="clip") <= ord(" ")).any()
    return without(trimmed(text) if is_padded else text, *BLANKS, *NULL_WORDS)


def parse(text: Text, type: Type) -> Array:
    """Values of any type but text and timestamps, with null for each that does not fit."""
    if type is Type.IP:
        return parse_addresses(text)
    if type is Type.BOOL:
        return TRUTHS.take(pc.index_in(lowered(text), TRUTH_WORDS))
    if cells.whole_numbers(text) is None:
        text = groups(text, rf"\+?0*(?P<digits>{PLAIN_NUMBER})(?:\.0)?")["digits"]
        longest = pc.equal(pc.binary_length(text), pc.binary_length(LARGEST_UINT))
        text = pc.if_else(pc.and_(longest, pc.greater(text, LARGEST_UINT)), NULL, text)
    numbers = text.cast(pa.uint64())
    return pc.if_else(pc.greater(numbers, LARGEST_PORT), NO_NUMBER, numbers) if type is Type.PORT else numbers


def misfit(value: bytes, type: Type, clock: Clock) -> str:
    return clock.doubt(value) if type is Type.TIMESTAMP else MISFITS[type]
