"""JSON lines that have the same keys in the same order, read as columns.

Most logs have a few such shapes. The first line of each is taken apart in Python. The other lines are then
compared with it between their quotes, all at once, and what differs is their values.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from formats.ntcf.arrays import Numbers
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.cells import Cells, as_numbers, as_text
from formats.ntcf.logs.fields import MAX_CELLS, MAX_NAME_SIZE, Fields
from formats.ntcf.logs.kinds import json_values, spans
from formats.ntcf.logs.kinds.json_values import MAX_DEPTH
from formats.ntcf.logs.lines import Block, Lines
from formats.ntcf.logs.text import Mask, Text, matches, unescaped

FREE_SHAPES = 24
LINES_FOR_A_SHAPE = 40
"""After the free ones, shapes must average this many lines, or the careful reader is the quicker."""
MAX_SHAPE_SIZE = 1 << 16

_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"|[{}\[\]:,]|[^\s{}\[\]:,"]+')
_SCALAR = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|true|false|null"
_ITEM = rf' *(?:{_SCALAR}|"(?:[^"\\]|\\.)*") *'
_FLAT = rf"{_SCALAR}|\[(?:{_ITEM}(?:,{_ITEM})*)?\]"
_ESCAPES = np.frombuffer(b'"\\/bfnrtu', np.uint8)
_HEX_DIGITS = np.frombuffer(b"0123456789abcdefABCDEF", np.uint8)
_ABSENT, _STRING, _OTHER = range(3)


@dataclass(frozen=True)
class _Literal:
    """The keys and punctuation between two values. It has a quote unless it ends the line."""

    text: bytes
    quote: int
    """How many quotes of the line come before it."""
    lead: int
    """How many of its bytes come before its first quote, or -1 if it has none."""


@dataclass(frozen=True)
class _Shape:
    names: list[str]
    openers: list[int]
    """For each value, its quote or bracket or else its first byte."""
    literals: list[_Literal]


class _Cutter:
    """Finds where each field's value lies in each line of a block."""

    def __init__(self, block: Block, data: Numbers, quotes: Numbers) -> None:
        self._block, self._data, self._quotes = block, data, quotes
        self._ends = spans.places_of(data, "\n")
        self._starts = np.concatenate([[0], self._ends[:-1] + 1])
        bounds = np.searchsorted(quotes, np.append(self._starts, len(data)))
        self._first_quotes, self._quote_counts = bounds[:-1], np.diff(bounds)
        self.is_blank = self._starts == self._ends
        self.is_left = ~self.is_blank
        self.values: dict[str, Numbers] = {}
        """For each name, three rows: the start, the end and the sort of each line's value."""

    def find_shapes(self) -> None:
        """Shapes are taken in order of appearance, so names are too."""
        shapes = lines = 0
        while self.is_left.any() and shapes <= FREE_SHAPES + lines // LINES_FOR_A_SHAPE:
            first = int(self.is_left.argmax())
            shape = _shape_of(self._block.data[self._starts[first] : self._ends[first]])
            if not shape or len({*self.values, *shape.names}) > min(
                MAX_COLUMNS, MAX_CELLS // len(self._ends)
            ):
                return
            shapes, lines = shapes + 1, lines + self._take(shape, first)
            if self.is_left[first]:
                return

    def lines_left(self) -> Lines:
        text = spans.cut(self._data, self._starts[self.is_left], self._ends[self.is_left])
        return Lines(text, self._block.numbers[self.is_left])

    def _take(self, shape: _Shape, first: int) -> int:
        rows = np.flatnonzero(self.is_left & (self._quote_counts == self._quote_counts[first]))
        literals, first_quotes = shape.literals, self._first_quotes.take(rows)
        sizes = np.array([len(literal.text) for literal in literals])[:, None]
        inner = np.array([(literal.quote, literal.lead) for literal in literals[1:-1]], np.int64).reshape(
            -1, 2
        )
        starts = np.empty((len(literals), len(rows)), np.int32)
        starts[0], starts[-1] = self._starts.take(rows), self._ends.take(rows) - sizes[-1]
        starts[1:-1] = self._quotes.take(first_quotes + inner[:, :1]) - inner[:, 1:]
        fits = np.asarray((starts[:-1] + sizes[:-1].astype(np.int32) <= starts[1:]).all(axis=0))
        for place, literal in enumerate(literals):
            if not fits.all():
                rows, starts, fits = rows[fits], starts[:, fits], fits[fits]
            if (differs := spans.differing(self._data, starts[place], literal.text)) is not None:
                fits &= ~differs
            if place < len(shape.names) and shape.openers[place] == ord("["):
                fits &= self._data.take(starts[place] + len(literal.text)) == ord("[")
        if not fits.all():
            rows, starts = rows[fits], starts[:, fits]
        self.is_left[rows] = False
        where = slice(None) if len(rows) == len(self._ends) else rows
        for place, name in enumerate(shape.names):
            if name not in self.values:
                self.values[name] = np.zeros((3, len(self._ends)), np.int32)
            begins, ends, sorts = self.values[name]
            begins[where], ends[where] = starts[place] + len(literals[place].text), starts[place + 1]
            sorts[where] = _STRING if shape.openers[place] == ord('"') else _OTHER
        return len(rows)


def read_shapes(log: str, block: Block) -> tuple[Fields, Lines] | None:
    """The rows of the lines that have one of the first shapes, and the other lines. None in any doubt."""
    data = np.frombuffer(block.data, np.uint8)
    quotes, has_escapes = spans.places_of(data, '"'), b"\\" in block.data
    if has_escapes:
        if (escaped := _escaped(data)) is None:
            return None
        quotes = np.delete(quotes, np.searchsorted(quotes, escaped[data.take(escaped) == ord('"')]))
    cutter = _Cutter(block, data, quotes)
    cutter.find_shapes()
    taken, columns = ~cutter.is_left & ~cutter.is_blank, {}
    is_all_taken = taken.all()
    for name, found in cutter.values.items():
        starts, ends, sorts = found if is_all_taken else found[:, taken]
        strings, others = sorts == _STRING, sorts == _OTHER
        parts = []
        if strings.any():
            text = spans.cut(data, starts, ends, strings)
            parts.append(unescaped(text, json_values.unescape) if has_escapes else text)
        if others.any():
            if (text := _checked(spans.cut(data, starts, ends, others))) is None:
                return None
            parts.append(text)
        columns[name] = pc.coalesce(*map(as_text, parts)) if len(parts) > 1 else parts[0]
    return Fields(log, block.numbers[taken], columns), cutter.lines_left()


def _escaped(data: Numbers) -> Numbers | None:
    """The places of the bytes that a backslash escapes, or None if JSON has no such escape."""
    places = spans.places_of(data, "\\")
    order = np.arange(len(places))
    run_starts = np.maximum.accumulate(order * (np.diff(places, prepend=-2) > 1))
    escaped: Numbers = places[(order - run_starts) % 2 == 0] + 1
    digits = data.take(escaped[data.take(escaped) == ord("u"), None] + np.arange(1, 5), mode="clip")
    return (
        escaped
        if np.isin(data.take(escaped), _ESCAPES).all() and np.isin(digits, _HEX_DIGITS).all()
        else None
    )


def _checked(text: Text) -> Cells | None:
    """Values that are not strings, as the careful reader gives them, if each is a scalar or an array."""
    if (numbers := as_numbers(text)) is not None:
        return numbers
    if _count(matches(text, r"-?(?:0|[1-9]\d*)(?:\.\d+)?")) == len(text) - text.null_count:
        return text
    distinct = text.dictionary_encode()
    nested = distinct.dictionary.filter(~matches(distinct.dictionary, _FLAT))
    if not all(value.startswith(b"[") and _is_json(value) for value in nested.to_pylist()):
        return None
    return json_values.as_cells(distinct.dictionary).take(distinct.indices)


def _count(mask: Mask) -> int:
    return int(np.count_nonzero(mask))


def _is_json(text: bytes) -> bool:
    try:
        json.loads(text.decode(errors="surrogateescape"), strict=False, parse_int=str)
    except (ValueError, RecursionError):
        return False
    return True


def _shape_of(line: bytes) -> _Shape | None:
    """None for a line that needs care: it is no object, has no value or a name twice, or is past a limit."""
    if len(line) > MAX_SHAPE_SIZE or not line.startswith(b"{") or not _is_json(line):
        return None
    leaves = list(_leaves(line))
    names = [name for name, _, _ in leaves]
    if not names or len(set(names)) < len(names):
        return None
    if any(len(name) > MAX_NAME_SIZE or name.count(".") >= MAX_DEPTH for name in names):
        return None
    masked, literals, end = line.replace(b"\\\\", b"..").replace(b'\\"', b".."), [], 0
    for _, start, stop in [*leaves, ("", len(line), len(line))]:
        inset = line.startswith(b'"', start)
        literals.append(
            _Literal(line[end : start + inset], masked.count(b'"', 0, end), masked.find(b'"', end) - end)
        )
        end = stop - inset
    if any(
        literal.text.count(b"{") >= MAX_DEPTH or len(literal.text) > MAX_NAME_SIZE for literal in literals
    ):
        return None
    return _Shape(names, [line[start] for _, start, _ in leaves], literals)


def _leaves(line: bytes) -> Iterator[tuple[str, int, int]]:
    """The full name, the start and the end of each value of a sound line that is not itself an object."""
    tokens, path, key = _TOKEN.finditer(line), list[str](), b""
    for token in tokens:
        if token[0] == b"}" and path:
            path.pop()
        elif token[0] != b":":
            key = token[0]
        else:
            name = (json_values.unescape(key[1:-1]) if b"\\" in key else key[1:-1]).decode(
                errors="surrogateescape"
            )
            first = last = next(tokens)
            if first[0] == b"{":
                path.append(name)
                continue
            depth = int(first[0] == b"[")
            while depth:
                last = next(tokens)
                depth += (last[0] == b"[") - (last[0] == b"]")
            yield ".".join([*path, name]), first.start(), last.end()
