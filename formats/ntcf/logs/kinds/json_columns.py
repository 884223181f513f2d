"""JSON lines that have the same keys in the same order, read as columns.

Most logs have a few such shapes. The first line of each is taken apart in Python. The other lines are then
compared with it between their quotes, all at once, and what differs is their values.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.cells import Cells, are_numbers, as_text, compact, entries_of
from formats.ntcf.logs.fields import MAX_CELLS, Fields
from formats.ntcf.logs.kinds import json_values, spans
from formats.ntcf.logs.kinds.json_shapes import Shape
from formats.ntcf.logs.lines import Block, Lines
from formats.ntcf.logs.text import QUOTED, Text, holds, is_given, matches, unescaped, without

FREE_SHAPES = 24
LINES_FOR_A_SHAPE = 40
"""After the free ones, shapes must average this many lines, or the careful reader is the quicker."""
CACHED_SIZE = 512 << 10
"""So much is searched at a time, which stays in the processor's cache."""

_SCALAR = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|true|false|null"
_ITEM = rf' *(?:{_SCALAR}|"{QUOTED}") *'
_FLAT = rf"{_SCALAR}|\[(?:{_ITEM}(?:,{_ITEM})*)?\]"
_ESCAPES = np.frombuffer(b'"\\/bfnrtu', np.uint8)
_HEX_DIGITS = np.frombuffer(b"0123456789abcdefABCDEF", np.uint8)


@dataclass(frozen=True)
class _Place:
    """A field in the lines of one shape."""

    rows: Numbers
    starts: Numbers
    ends: Numbers
    is_string: bool


class _Cutter:
    """Finds where each field's value lies in each line of a block."""

    def __init__(self, block: Block, data: Numbers, escaped: Numbers) -> None:
        """`escaped` are the places of the quotes that are inside strings."""
        self._block, self._data = block, data
        self._marks, last_marks = _marks(data, escaped)
        self._ends = self._marks.take(last_marks)
        self._starts = np.concatenate([[0], self._ends[:-1] + 1])
        self._first_quotes = np.concatenate([[0], last_marks[:-1] + 1])
        self._quote_counts = last_marks - self._first_quotes
        self.is_blank = self._starts == self._ends
        self.is_left = ~self.is_blank
        self.places: dict[str, list[_Place]] = {}
        """Where each field's values are: one entry for each shape that has it."""

    def find_shapes(self) -> None:
        """Shapes are taken in order of appearance, so names are too."""
        shapes = lines = 0
        most_names = min(MAX_COLUMNS, MAX_CELLS // len(self._ends))
        while self.is_left.any() and shapes <= FREE_SHAPES + lines // LINES_FOR_A_SHAPE:
            first = int(self.is_left.argmax())
            shape = Shape.of(self._block.data[self._starts[first] : self._ends[first]])
            if not shape or len({*self.places, *shape.names}) > most_names:
                return
            shapes, lines = shapes + 1, lines + self._take(shape, first)
            if self.is_left[first]:
                return

    def lines_left(self) -> Lines:
        text = spans.cut(self._data, self._starts[self.is_left], self._ends[self.is_left])
        return Lines(text, self._block.numbers[self.is_left])

    def _take(self, shape: Shape, first: int) -> int:
        rows = np.flatnonzero(self.is_left & (self._quote_counts == self._quote_counts[first]))
        lines = np.stack([self._starts.take(rows), self._ends.take(rows), self._first_quotes.take(rows)])
        matching, starts = shape.match(self._data, lines, self._marks)
        rows = rows.take(matching)
        self.is_left[rows] = False
        for place, (name, is_string) in enumerate(zip(shape.names, shape.are_strings, strict=True)):
            found = _Place(rows, starts[place] + shape.sizes[place], starts[place + 1], is_string)
            self.places.setdefault(name, []).append(found)
        return len(rows)


def _marks(data: Numbers, escaped: Numbers) -> tuple[Numbers, Numbers]:
    """The places of the quotes and the line ends, and which of these are the line ends."""
    marks, ends, count = [], [], 0
    for start in range(0, len(data), CACHED_SIZE):
        part = data[start : start + CACHED_SIZE]
        is_mark = part == ord('"')
        is_mark |= part == ord("\n")
        is_mark[escaped[slice(*np.searchsorted(escaped, [start, start + len(part)]))] - start] = False
        places = np.flatnonzero(is_mark)
        ends.append(spans.places_of(part.take(places), "\n") + count)
        marks.append(np.add(places, start, dtype=np.int32, casting="unsafe"))
        count += len(places)
    return np.concatenate(marks), np.concatenate(ends)


def read_shapes(log: str, block: Block) -> tuple[Fields, Lines] | None:
    """The rows of the lines that have one of the first shapes, and the other lines. None in any doubt."""
    data = np.frombuffer(block.data, np.uint8)
    has_escapes = b"\\" in block.data
    if (escaped := _escaped(data) if has_escapes else np.zeros(0, np.intp)) is None:
        return None
    cutter = _Cutter(block, data, escaped[data.take(escaped) == ord('"')])
    cutter.find_shapes()
    taken, columns = ~cutter.is_left & ~cutter.is_blank, {}
    layouts = _Layouts(taken)
    for name, places in cutter.places.items():
        parts = []
        for is_string in (True, False):
            if alike := [place for place in places if place.is_string == is_string]:
                starts, ends, picks = layouts.in_order(alike)
                text = spans.cut(data, starts, ends)
                cells = (
                    compact(unescaped(text, json_values.unescape) if has_escapes else text)
                    if is_string
                    else _checked(text)
                )
                if cells is None:
                    return None
                parts.append(cells if picks is None else cells.take(picks))
        columns[name] = pc.coalesce(*map(as_text, parts)) if len(parts) > 1 else parts[0]
    return Fields(log, block.numbers[taken], columns), cutter.lines_left()


class _Layouts:
    """Puts the values of several shapes in the order of their lines. Most fields are in the same shapes."""

    def __init__(self, taken: Mask) -> None:
        self._taken = taken
        self._known: dict[tuple[int, ...], tuple[Numbers, Array | None]] = {}

    def in_order(self, places: list[_Place]) -> tuple[Numbers, Numbers, Array | None]:
        """The starts and the ends, and which of them each line that was taken has, unless each has one."""
        shapes = tuple(id(place.rows) for place in places)
        if shapes not in self._known:
            rows = np.concatenate([place.rows for place in places])
            given = np.zeros(len(self._taken), np.bool_)
            given[rows] = True
            given = given[self._taken]
            picks = None if given.all() else pa.array(np.cumsum(given, dtype=np.int32) - 1, mask=~given)
            self._known[shapes] = np.argsort(rows, kind="stable"), picks
        order, picks = self._known[shapes]
        if len(places) == 1:
            return places[0].starts, places[0].ends, picks
        starts = np.concatenate([place.starts for place in places])
        ends = np.concatenate([place.ends for place in places])
        return starts.take(order), ends.take(order), picks


def _escaped(data: Numbers) -> Numbers | None:
    """The places of the bytes that a backslash escapes, or None if JSON has no such escape."""
    places = spans.places_of(data, "\\")
    order = np.arange(len(places))
    run_starts = np.maximum.accumulate(order * (np.diff(places, prepend=-2) > 1))
    escaped: Numbers = places[(order - run_starts) % 2 == 0] + 1
    digits = data.take(escaped[data.take(escaped) == ord("u"), None] + np.arange(1, 5), mode="clip")
    are_known = np.isin(data.take(escaped), _ESCAPES).all() and np.isin(digits, _HEX_DIGITS).all()
    return escaped if are_known else None


def _checked(text: Text) -> Cells | None:
    """Values that are not strings, as the careful reader gives them, if each is a scalar or an array."""
    cells = compact(without(text, b"null") if holds(text, "n") else text)
    if are_numbers(cells):
        return cells
    entries, codes = entries_of(cells)
    if (matches(entries, _SCALAR) | ~is_given(entries)).all():
        return cells
    nested = entries.filter(~matches(entries, _FLAT)).drop_null()
    if not all(value.startswith(b"[") and json_values.is_json(value) for value in nested.to_pylist()):
        return None
    return json_values.as_cells(entries) if codes is None else json_values.as_cells(entries).take(codes)
