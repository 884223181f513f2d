"""Cuts lines into words at the spaces that are not inside quotes."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.logs.text import QUOTED, Text, holds, matches, trimmed


def split(lines: Text, before_quote: str = "") -> pa.ListArray:
    """`before_quote` is a pattern for what a word may have in front of its opening quote."""
    lines = trimmed(lines)
    if not holds(lines, '"'):
        return split_plainly(lines)
    marked = pc.replace_substring_regex(lines, rf'(?s)({before_quote}"{QUOTED}"|\S+)(?:\s+|$)', "\\1\n")
    return pc.split_pattern(pc.binary_slice(marked, 0, -1), b"\n")


def split_plainly(lines: Text) -> pa.ListArray:
    return pc.ascii_split_whitespace(trimmed(lines).view(pa.string())).view(pa.list_(pa.binary()))


def are_quoted(words: Text) -> Mask:
    return matches(words, f'"{QUOTED}"')


def unquoted(words: Text, unescape: Callable[[Text], Text]) -> Text:
    if not holds(words, '"'):
        return words
    quoted = are_quoted(words)
    return pc.replace_with_mask(words, quoted, unescape(pc.binary_slice(words.filter(quoted), 1, -1)))
