"""JSON values as the text of cells."""

import json

import pyarrow.compute as pc

from formats.ntcf.logs.text import NULL, Text, trimmed, unescaped

MAX_DEPTH = 32
_DECODER = json.JSONDecoder(strict=False, parse_int=str)


def as_cells(pieces: Text) -> Text:
    """Strings without their quotes and escapes, null as null, and the rest as it was written."""
    pieces = trimmed(pieces)
    arrays = pc.starts_with(pieces, "[")
    if arrays.true_count:
        compact = pc.replace_substring_regex(pieces.filter(arrays), r'("(?:[^"\\]|\\.)*")|\s+', r"\1")
        pieces = pc.replace_with_mask(pieces, arrays, compact)
    strings = pc.if_else(pc.starts_with(pieces, '"'), pc.binary_slice(pieces, 1, -1), NULL)
    return pc.coalesce(unescaped(strings, unescape), pc.if_else(pc.equal(pieces, b"null"), NULL, pieces))


def unescape(value: bytes) -> bytes:
    text: str = _DECODER.raw_decode(f'"{value.decode(errors="surrogateescape")}"')[0]
    try:
        return text.encode(errors="surrogateescape")  # how Python programs log bytes that are not UTF-8
    except UnicodeEncodeError:
        return text.encode(errors="surrogatepass")


def is_json(text: bytes) -> bool:
    try:
        _DECODER.decode(text.decode(errors="surrogateescape"))
    except (ValueError, RecursionError):
        return False
    return True
