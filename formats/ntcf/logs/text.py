"""Arrow arrays of byte strings: the form of a log's lines, and of its fields until they get a type."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Text: TypeAlias = pa.BinaryArray
Mask = NDArray[np.bool_]
NULL = pa.scalar(None, pa.binary())


def as_mask(flags: pa.BooleanArray) -> Mask:
    """Convert Arrow's bools to numpy's. A null counts as false."""
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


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
    return pc.if_else(pc.is_in(text, pa.array(markers, pa.binary())), NULL, text)


def joined(lines: Text) -> bytes:
    everything = pa.ListArray.from_arrays([0, len(lines)], lines)
    return bytes(pc.binary_join(everything, b"\n")[0].as_py()) + b"\n"


def unescaped(text: Text, unescape: Callable[[bytes], bytes]) -> Text:
    """Calls `unescape` once for each distinct value that has a backslash."""
    if ord("\\") not in np.frombuffer(text.buffers()[2] or b"", np.uint8):
        return text
    escaped = pc.match_substring_regex(text, r"\\").fill_null(False)
    if not escaped.true_count:
        return text
    distinct = text.filter(escaped).dictionary_encode()
    plain = pa.array(map(unescape, distinct.dictionary.to_pylist()), pa.binary())
    return pc.replace_with_mask(text, escaped, plain.take(distinct.indices))
