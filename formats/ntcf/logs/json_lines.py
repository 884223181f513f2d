"""JSON lines. Nested keys are joined with dots; an array stays JSON text.

Arrow checks the syntax, but cannot supply the values: it rounds numbers to doubles, and fails on a key whose
type varies. So they are cut from the checked text, where each lies between two punctuation marks.
"""

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from numpy.typing import NDArray

from formats.ntcf.logs.fields import MAX_CELLS, Fields, Parser
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.text import NULL, Text, joined, matches, trimmed, unescaped

MAX_DEPTH = 32
NOT_AN_OBJECT = "is not one whole JSON object"

Integers = NDArray[np.int64]
_PUNCTUATION = bytes(byte in b'"{}[]:,\n' for byte in range(256))
_SYNTAX_ONLY = pyarrow.json.ParseOptions(explicit_schema=pa.schema([]), unexpected_field_behavior="ignore")


class JsonParser(Parser):
    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        lines = self.keep(lines, matches(lines.text, r"[ \t\r]*\{.*\}[ \t\r]*"), NOT_AN_OBJECT)
        if lines and not _well_formed(lines):
            lines = self._without_faults(lines)
        if lines:
            yield from self._cut(lines)

    def _without_faults(self, lines: Lines) -> Lines:
        good = np.ones(len(lines), bool)
        for index, line in enumerate(lines.text.to_pylist()):
            try:
                json.loads(line.decode(errors="surrogateescape"), strict=False, parse_int=str)
            except (json.JSONDecodeError, RecursionError) as error:
                good[index] = False
                cause = (
                    f"{error.msg.lower()} at column {error.colno}" if isinstance(error, ValueError) else None
                )
                self.report.bad(
                    self.log, [lines.numbers[index]], f"is not JSON: {cause or 'nested too deeply'}"
                )
        return lines[good]

    def _cut(self, lines: Lines) -> Iterator[Fields]:
        data = joined(lines.text)
        places, marks = _punctuation(data)
        colons = np.flatnonzero(marks == ord(":"))
        rows = np.cumsum(marks == ord("\n"))[colons]
        depths = _nesting(marks, "{}")[colons]
        if depths.max(initial=0) > MAX_DEPTH:
            shallow = ~np.isin(np.arange(len(lines)), rows[depths > MAX_DEPTH])
            yield from self.parse(
                self.keep(lines, shallow, f"is nested deeper than the limit of {MAX_DEPTH}")
            )
            return

        # Piece 2n is mark n, and piece 2n + 1 the text after it.
        offsets = np.stack([places, places + 1], axis=1, dtype=np.int32).ravel()
        pieces = Text.from_buffers(pa.binary(), len(offsets) - 1, [None, *map(pa.py_buffer, (offsets, data))])
        names = _Names(self, lines.numbers[rows])
        ids = names.of_keys(pieces.take(2 * colons - 1), depths)
        leaves = marks[colons + 1] != ord("{")
        values = _values(pieces.take(2 * colons[leaves] + 1))
        rows, ids = rows[leaves], names.without_repeats(ids[leaves], rows[leaves], np.flatnonzero(leaves))

        used = pc.unique(ids).to_pylist()  # in order of appearance
        step = max(1, MAX_CELLS // max(1, len(names.names)))
        for start in range(0, len(lines), step):
            numbers = lines.numbers[start : start + step]
            first, end = np.searchsorted(rows, [start, start + step])
            cells = np.full((len(names.names), len(numbers)), -1, np.int32)
            cells[ids[first:end], rows[first:end] - start] = np.arange(first, end)
            columns = {names.names[i]: values.take(pa.array(cells[i], mask=cells[i] < 0)) for i in used}
            yield Fields(self.log, numbers, columns)


class _Names:
    """Numbers the full names of a block's keys."""

    def __init__(self, parser: Parser, line_of_key: Integers) -> None:
        self._parser = parser
        self._line_of_key = line_of_key
        self._ids: dict[str, int] = {}
        self.names: list[str] = []

    def of_keys(self, keys: Text, depths: NDArray[np.int32]) -> Integers:
        distinct = keys.dictionary_encode()
        own, count = distinct.indices.to_numpy(), len(distinct.dictionary)
        spelled = _values(distinct.dictionary)
        ids = np.zeros(len(keys), np.int64)
        above = np.empty(0, np.int64)
        for depth in range(1, depths.max(initial=0) + 1):
            level = np.flatnonzero(depths == depth)
            parents = ids[above[np.searchsorted(above, level) - 1]] if depth > 1 else np.int64(0)
            pairs = pa.array(parents * count + own[level]).dictionary_encode()
            which = pairs.indices.to_numpy()
            firsts = level[np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))]
            found = []
            for pair, first in zip(pairs.dictionary.to_numpy(), firsts, strict=True):
                prefix = f"{self.names[pair // count]}." if depth > 1 else ""
                key = spelled[pair % count].as_py().decode(errors="surrogateescape")
                found.append(self._id(prefix + key, first))
            ids[level] = np.array(found)[which]
            above = level
        return ids

    def without_repeats(self, ids: Integers, rows: Integers, keys: Integers) -> Integers:
        """A name that comes again in one object gets a number, so that neither value is lost."""
        while True:
            cells = rows * len(self.names) + ids
            order = np.argsort(cells, kind="stable")
            fresh = np.diff(cells[order], prepend=-1) != 0
            if fresh.all():
                return ids
            places = np.arange(len(ids))
            counts = places - np.maximum.accumulate(places * fresh) + 1
            repeats = order[~fresh]
            pairs, firsts, which = np.unique(counts[~fresh] << 32 | ids[repeats], True, True)
            found = [
                self._id(f"{self.names[pair & 0xFFFFFFFF]}_{pair >> 32}", keys[repeats[first]])
                for pair, first in zip(pairs, firsts, strict=True)
            ]
            ids[repeats] = np.array(found)[which]

    def _id(self, name: str, key: int) -> int:
        if name not in self._ids:
            self._parser.check_names(len(self.names) + 1, len(name), self._line_of_key[key])
            self._ids[name] = len(self.names)
            self.names.append(name)
        return self._ids[name]


def _well_formed(lines: Lines) -> bool:
    """Check that each line is one JSON object.

    No object can span lines that end in `}` and start with `{`, so it is enough to count the objects.
    """
    data = joined(lines.text)
    try:
        options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        objects: int = pyarrow.json.read_json(pa.BufferReader(data), options, _SYNTAX_ONLY).num_rows
    except pa.ArrowInvalid:
        return False
    return objects == len(lines)


def _punctuation(data: bytes) -> tuple[Integers, NDArray[np.uint8]]:
    """The places and characters of the marks that are in no string and no array."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"..").replace(b'\\"', b"..")
    places = np.flatnonzero(np.frombuffer(data.translate(_PUNCTUATION), bool))
    marks = np.frombuffer(data, np.uint8)[places]
    quotes = marks == ord('"')
    outside = np.flatnonzero(~(quotes | np.logical_xor.accumulate(quotes)))
    places, marks = places[outside], marks[outside]
    if b"[" in data:
        outside = np.flatnonzero((_nesting(marks, "[]") == 0) & (marks != ord("]")))
        places, marks = places[outside], marks[outside]
    return places, marks


def _nesting(marks: NDArray[np.uint8], brackets: str) -> NDArray[np.int32]:
    opening, closing = ((marks == ord(bracket)).view(np.int8) for bracket in brackets)
    return np.cumsum(opening - closing, dtype=np.int32)


def _values(pieces: Text) -> Text:
    """Strings without their quotes and escapes, null as null, and the rest as it was written."""
    pieces = trimmed(pieces)
    arrays = pc.starts_with(pieces, "[")
    if arrays.true_count:
        compact = pc.replace_substring_regex(pieces.filter(arrays), r'("(?:[^"\\]|\\.)*")|\s+', r"\1")
        pieces = pc.replace_with_mask(pieces, arrays, compact)
    strings = pc.if_else(pc.starts_with(pieces, '"'), pc.binary_slice(pieces, 1, -1), NULL)
    return pc.coalesce(unescaped(strings, _unescape), pc.if_else(pc.equal(pieces, b"null"), NULL, pieces))


def _unescape(value: bytes) -> bytes:
    text: str = json.loads(f'"{value.decode(errors="surrogateescape")}"', strict=False)
    try:
        return text.encode(errors="surrogateescape")  # how Python programs log bytes that are not UTF-8
    except UnicodeEncodeError:
        return text.encode(errors="surrogatepass")
