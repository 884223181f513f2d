"""JSON lines. Nested keys are joined with dots; an array stays JSON text.

msgspec checks the syntax. A parser would round numbers and make an object of every value, so the values are
cut from the checked text, where each lies between two punctuation marks.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.fields import MAX_CELLS, Fields, QuickParser
from formats.ntcf.logs.kinds.json_columns import read_shapes
from formats.ntcf.logs.kinds.json_values import MAX_DEPTH, as_cells
from formats.ntcf.logs.kinds.pairs import Integers, Names, first_places
from formats.ntcf.logs.lines import Block, Lines
from formats.ntcf.logs.report import Deferred, LogError
from formats.ntcf.logs.text import Text, joined, matches

LINE = r'\s*\{\s*(?:".*)?\}\s*'
NOT_AN_OBJECT = "is not one whole JSON object"

_PUNCTUATION = bytes(byte in b'"{}[]:,\n' for byte in range(256))
_SYNTAX_ONLY = msgspec.json.Decoder(msgspec.Raw)


class JsonParser(QuickParser):
    kind = "JSON lines"

    def read_clean(self, block: Block) -> Fields | None:
        # The records of a document may share a line, so they are kept in order by their positions.
        fields = self._read_in_order(Block(block.data, np.arange(len(block))))
        return None if fields is None else replace(fields, lines=block.numbers[fields.lines])

    def _read_in_order(self, block: Block) -> Fields | None:
        if not (found := read_shapes(self.log, block)):
            return None
        fields, others = found
        if not others:
            return fields
        try:
            rest = list(islice(self.fork(findings := Deferred()).parse(others), 2))
        except LogError:
            return None
        names = {name for part in (fields, *rest) for name in part.columns}
        if findings.skipped or len(rest) > 1 or len(names) > min(MAX_COLUMNS, MAX_CELLS // len(block)):
            return None
        return Fields.merged([fields, *rest])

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
        names = Names(self, lines.numbers[rows])
        ids = _full_names(names, pieces.take(2 * colons - 1), depths)
        leaves = np.flatnonzero(marks[colons + 1] != ord("{"))
        values = as_cells(pieces.take(2 * colons[leaves] + 1))
        yield from names.fields(lines.numbers, rows[leaves], ids[leaves], leaves, values)


def _full_names(names: Names, keys: Text, depths: NDArray[np.int32]) -> Integers:
    """The id of each key's name, with the keys above it."""
    distinct = keys.dictionary_encode()
    own, count = distinct.indices.to_numpy(), len(distinct.dictionary)
    spelled = as_cells(distinct.dictionary)
    ids = np.zeros(len(keys), np.int64)
    above = np.empty(0, np.int64)
    for depth in range(1, depths.max(initial=0) + 1):
        level = np.flatnonzero(depths == depth)
        parents = ids[above[np.searchsorted(above, level) - 1]] if depth > 1 else np.int64(0)
        pairs = pa.array(parents * count + own[level]).dictionary_encode()
        which = pairs.indices.to_numpy()
        found = []
        for pair, first in zip(pairs.dictionary.to_numpy(), level[first_places(which)], strict=True):
            prefix = f"{names.names[pair // count]}." if depth > 1 else ""
            key = spelled[pair % count].as_py().decode(errors="surrogateescape")
            found.append(names.id_of(prefix + key, first))
        ids[level] = np.array(found)[which]
        above = level
    return ids


def _well_formed(lines: Lines) -> bool:
    """Check that each line is one JSON object.

    No object can span lines that end in `}` and start with `{`, so it is enough to count the objects.
    """
    try:
        return len(_SYNTAX_ONLY.decode_lines(joined(lines.text))) == len(lines)
    except (msgspec.DecodeError, RecursionError):
        return False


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
