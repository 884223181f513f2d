"""A field's text as values of one type."""

import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Array
from formats.ntcf.logs.text import NULL, Text, groups, lowered, matches, trimmed, without
from formats.ntcf.logs.times import Clock
from formats.ntcf.schema import Type
from formats.ntcf.writing.addresses import parse_addresses

BLANKS = (b"", b"-")
NULL_WORDS = (b"null", b"NULL", b"None", b"N/A", b"n/a", b"NA", b"#N/A", b"NaN", b"nan", b"\\N")
"""Null in a column of numbers, times, addresses or bools. In a column of text they are text."""

PLAIN_NUMBER = r"0|[1-9]\d{0,19}"
LARGEST_UINT = str((1 << 64) - 1).encode()
LARGEST_PORT = 65535
TRUTHS = {b"true": True, b"t": True, b"yes": True, b"1": True}
TRUTHS |= {b"false": False, b"f": False, b"no": False, b"0": False}

MISFITS = {
    Type.IP: "is not an IP address",
    Type.UINT: "is not a whole number from 0 to 2^64 - 1",
    Type.PORT: f"is not a port from 0 to {LARGEST_PORT}",
    Type.BOOL: "is neither true nor false",
}


def meant(text: Text) -> Text:
    """Without padding, and with null for the usual ways to say that there is no value."""
    return without(trimmed(text), *BLANKS, *NULL_WORDS)


def parse(text: Text, type: Type) -> Array:
    """Values of any type but text and timestamps, with null for each that does not fit."""
    if type is Type.IP:
        return parse_addresses(text)
    if type is Type.BOOL:
        return pa.array(list(TRUTHS.values())).take(pc.index_in(lowered(text), pa.array(list(TRUTHS))))
    if not matches(text.drop_null(), PLAIN_NUMBER).all():
        text = groups(text, rf"\+?0*(?P<digits>{PLAIN_NUMBER})(?:\.0)?")["digits"]
    too_large = pc.and_(pc.equal(pc.binary_length(text), len(LARGEST_UINT)), pc.greater(text, LARGEST_UINT))
    numbers = pc.if_else(too_large, NULL, text).cast(pa.uint64())
    if type is Type.PORT:
        return pc.if_else(pc.greater(numbers, pa.scalar(LARGEST_PORT, pa.uint64())), None, numbers)
    return numbers


def misfit(value: bytes, type: Type, clock: Clock) -> str:
    return clock.doubt(value) if type is Type.TIMESTAMP else MISFITS[type]
