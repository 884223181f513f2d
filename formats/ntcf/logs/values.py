"""A field's text as values of one type."""

import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.addresses import parse_addresses
from formats.ntcf.arrays import Array
from formats.ntcf.logs.text import NULL, Text, groups, lowered, matches, trimmed, without
from formats.ntcf.logs.times import Clock
from formats.ntcf.schema import Type

BLANKS = (b"", b"-")
NULL_WORDS = (b"null", b"NULL", b"None", b"N/A", b"n/a", b"NA", b"#N/A", b"NaN", b"nan", b"\\N")
"""These words mean null in a column of numbers, times, addresses or bools, but not in one of text."""

PLAIN_NUMBER = r"0|[1-9]\d{0,19}"
SHORT_NUMBER = r"\d{1,19}"

# Arrow tries an import whenever it has to infer a Python value's type, which wide logs would feel.
LARGEST_UINT = pa.scalar(str((1 << 64) - 1).encode(), pa.binary())
LARGEST_PORT = pa.scalar(65535, pa.uint64())
NO_NUMBER = pa.scalar(None, pa.uint64())
TRUTH_WORDS = pa.array([b"true", b"t", b"yes", b"1", b"false", b"f", b"no", b"0"], pa.binary())
TRUTHS = pa.array([True] * 4 + [False] * 4, pa.bool_())

MISFITS = {
    Type.IP: "is not an IP address",
    Type.UINT: "is not a whole number from 0 to 2^64 - 1",
    Type.PORT: f"is not a port from 0 to {LARGEST_PORT}",
    Type.BOOL: "is neither true nor false",
}


def meant(text: Text) -> Text:
    """Strip the values of padding, and replace the usual ways to say "no value" with null."""
    return without(trimmed(text), *BLANKS, *NULL_WORDS)


def parse(text: Text, type: Type) -> Array:
    """Values of any type but text and timestamps, with null for each that does not fit."""
    if type is Type.IP:
        return parse_addresses(text)
    if type is Type.BOOL:
        return TRUTHS.take(pc.index_in(lowered(text), TRUTH_WORDS))
    if not matches(text.drop_null(), SHORT_NUMBER).all():
        text = groups(text, rf"\+?0*(?P<digits>{PLAIN_NUMBER})(?:\.0)?")["digits"]
        longest = pc.equal(pc.binary_length(text), pc.binary_length(LARGEST_UINT))
        text = pc.if_else(pc.and_(longest, pc.greater(text, LARGEST_UINT)), NULL, text)
    numbers = text.cast(pa.uint64())
    return pc.if_else(pc.greater(numbers, LARGEST_PORT), NO_NUMBER, numbers) if type is Type.PORT else numbers


def misfit(value: bytes, type: Type, clock: Clock) -> str:
    return clock.doubt(value) if type is Type.TIMESTAMP else MISFITS[type]
