"""Arrow arrays of byte strings: the form of a log's lines, and of its fields until they get a type."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.addresses import parse_addresses
from formats.ntcf.arrays import Array, Mask, Numbers

Text: TypeAlias = pa.BinaryArray
NULL = pa.scalar(None, pa.binary())
QUOTED = r'(?:[^"\\]|\\.)*'
"""What is between double quotes, in which a backslash escapes."""


def as_mask(flags: pa.BooleanArray) -> Mask:
    """Convert Arrow's bools to numpy's. A null counts as false."""
    mask = arrays.to_mask(flags)
    return mask & arrays.to_mask(flags.is_valid()) if flags.null_count else mask


def is_given(column: Array) -> Mask:
    return arrays.to_mask(column.is_valid())


def offsets_of(text: Text) -> Numbers:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def buffer_of(text: Text) -> Numbers:
    """The bytes that the offsets point into."""
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)


def bytes_of(text: Text) -> Numbers:
    offsets = offsets_of(text)
    return buffer_of(text)[offsets[0] : offsets[-1]]


def holds(text: Text, character: str) -> bool:
    return bool((bytes_of(text) == ord(character)).any())


def spread(values: Array, rows: Numbers, count: int) -> Array:
    """`count` rows, which have the values at the positions `rows`, and null elsewhere."""
    picks = np.full(count, -1, np.int32)
    picks[rows] = np.arange(len(rows))
    return values.take(pa.array(picks, mask=picks < 0))


def matches(text: Text, pattern: str) -> Mask:
    """Which values match whole. The syntax is RE2's, which takes linear time whatever the text."""
    return as_mask(pc.match_substring_regex(text, f"(?s)^(?:{pattern})$"))


def groups(text: Text, pattern: str) -> dict[str, Text]:
    """The named groups: null where the value does not match whole, empty where a group takes no part."""
    found = pc.extract_regex(text, f"(?s)^(?:{pattern})$")
    return dict(zip(found.type.names, found.flatten(), strict=True))


def trimmed(text: Text) -> Text:
    return pc.ascii_trim_whitespace(text.view(pa.string())).view(pa.binary())


def lowered(text: Text) -> Text:
    return pc.ascii_lower(text.view(pa.string())).view(pa.binary())


def without(text: Text, *markers: bytes) -> Text:
    """Replace each value that is one of the markers with null."""
    lengths = np.diff(offsets_of(text))
    short = lengths[lengths <= max(map(len, markers))]
    if not any((short == length).any() for length in set(map(len, markers))):
        return text
    return pc.if_else(pc.is_in(text, pa.array(markers, pa.binary())), NULL, text)


def only_addresses(text: Text) -> Text:
    """Return the text with a null in place of each value that is no IP address."""
    return pc.if_else(parse_addresses(text).is_valid(), text, NULL)


def joined(lines: Text) -> bytes:
    everything = pa.ListArray.from_arrays([0, len(lines)], lines)
    return bytes(pc.binary_join(everything, b"\n")[0].as_py()) + b"\n"


def unescaped(text: Text, unescape: Callable[[bytes], bytes]) -> Text:
    """Calls `unescape` once for each distinct value that has a backslash."""
    if not holds(text, "\\"):
        return text
    offsets = offsets_of(text)
    escaped = np.zeros(len(text), np.bool_)
    escaped[
        np.searchsorted(offsets - offsets[0], np.flatnonzero(bytes_of(text) == ord("\\")), "right") - 1
    ] = True
    escaped &= is_given(text)
    distinct = text.filter(escaped).dictionary_encode()
    plain = pa.array(map(unescape, distinct.dictionary.to_pylist()), pa.binary())
    return pc.replace_with_mask(text, escaped, plain.take(distinct.indices))
