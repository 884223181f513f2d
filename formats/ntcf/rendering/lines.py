"""Blocks of rows as lines of text: one row is always one line."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays, escaping, spelling
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.parallel import in_order, in_turn
from formats.ntcf.schema import Type
from formats.ntcf.vector import (
    CELL_WEIGHT,
    SMALL_ENTRIES,
    Block,
    Vector,
    cuts,
    joined,
    row_bound,
    rows_in,
    size_of,
)

PIECE_SIZE = 4 << 20
"""Small enough for the allocator to reuse a piece's arrays, where fresh ones would cost page faults."""
ROW_WEIGHT = 64
"""The bytes that each row is taken to need in the arrays that it passes through."""


@dataclass(frozen=True, eq=False)
class Style:
    escape: Callable[[Array], Array]
    separator: bytes
    has_header: bool = False
    is_json: bool = False


CSV = Style(escaping.as_csv, b",", has_header=True)
JSONL = Style(escaping.as_json, b",", is_json=True)
TSV = Style(escaping.as_tsv, b"\t")
VALUES = Style(escaping.as_line, b"\t")
RAW_CSV = Style(escaping.as_raw_csv, b",", has_header=True)
ROW_STYLES = {"csv": CSV, "jsonl": JSONL}


class Lines:
    """Renders columns with these labels. A cell is made once for each entry."""

    def __init__(self, style: Style, labels: Sequence[str]) -> None:
        self._style = style
        self._null = b"null" if style.is_json else b""
        names = style.escape(arrays.from_strings([label.encode() for label in labels])).to_pylist()
        self.header = style.separator.join(names) + b"\n" if style.has_header else b""
        self._before = [b'"%s":' % name if style.is_json else b"" for name in names]
        self._after = [style.separator] * (len(names) - 1) + [b"}\n" if style.is_json else b"\n"]
        if style.is_json:
            self._before[0] = b"{" + self._before[0]
        self._row_weight = ROW_WEIGHT + sum(map(len, self._before))

    def cuts(self, block: Block) -> Iterator[slice]:
        """The pieces of a block that are small enough to render."""
        return cuts(block, PIECE_SIZE, self._row_weight)

    def weight(self, block: Block) -> int:
        """About the most memory that a block and its text take."""
        size = size_of(block)
        text_size = size if size <= SMALL_ENTRIES // 4 else row_bound(block)
        return size + rows_in(block) * (self._row_weight + CELL_WEIGHT * len(block) + text_size)

    def measure(self, block: Block, rows: slice) -> int:
        """The length of what `render` gives."""
        size = (rows.stop - rows.start) * sum(map(len, self._before + self._after))
        for vector in _piece(block, rows):
            if vector.type.is_text:
                by_entry = arrays.lengths_of(self._style.escape(vector.entries))
            else:
                by_entry = spelling.widths(vector.type, vector.entries)
            widths = vector.spread(by_entry)
            if vector.present is not None:
                widths = widths[vector.present]
            size += int(widths.sum()) + 2 * len(self._quote(vector.type)) * len(widths)
            size += len(self._null) * (len(vector) - len(widths))
        return int(size)

    def render(self, block: Block, rows: slice) -> Numbers:
        with in_turn:
            weave = _Weave(rows.stop - rows.start)
            for vector, before, after in zip(_piece(block, rows), self._before, self._after, strict=True):
                if vector.type.is_text:
                    cells = self._style.escape(vector.entries)
                else:
                    cells = spelling.spelled(vector.type, vector.entries)
                weave.add_cells(vector, cells, before, self._quote(vector.type), self._null, after)
            return weave.text()

    def render_each(self, blocks: Sequence[Block]) -> list[Numbers]:
        """Render several short blocks in one go, which takes no longer than rendering one of them."""
        rows = np.cumsum(list(map(rows_in, blocks)))
        text = self.render(joined(blocks), slice(0, int(rows[-1])))
        ends = np.flatnonzero(text == ord("\n"))[rows[:-1] - 1] + 1
        return [part.copy() for part in np.split(text, ends)]

    def stream(self, blocks: Iterable[Block]) -> Iterator[memoryview]:
        """The text after the header, for a reader that needs no size."""
        pieces = ((block, rows) for block in blocks for rows in self.cuts(block))
        return in_order(lambda piece: self.render(*piece).data, pieces)

    def _quote(self, type: Type) -> bytes:
        return b'"' if self._style.is_json and type not in (Type.UINT, Type.PORT, Type.BOOL) else b""


class _Weave:
    """Lines as words, and for each place in a line, the word that each row has there."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._words: list[Array] = []
        self._places: list[tuple[int, Numbers | int]] = []  # the first word, and each row's among those
        self._count = 0
        self._constant = b""  # what the last cell left for the next to put before it

    def add_cells(
        self, vector: Vector, cells: Array, before: bytes, quote: bytes, null: bytes, after: bytes
    ) -> None:
        """Add a column's cells to the lines.

        A cell is joined to its punctuation beforehand only if enough rows share it, since joining costs as
        much as placing three words.
        """
        codes = np.arange(self._rows) if vector.codes is None else vector.codes
        before, self._constant = self._constant + before, b""
        if vector.present is not None:
            words = [arrays.surrounded(cells, before + quote, quote + after), _word(before + null + after)]
            self._place(pa.concat_arrays(words), np.where(vector.present, codes, np.int32(len(cells))))
        elif 3 * len(cells) <= self._rows:
            self._place(arrays.surrounded(cells, before + quote, quote + after), codes)
        else:
            self._place_constant(before + quote)
            self._place(cells, codes)
            self._constant = quote + after

    def text(self) -> Numbers:
        self._place_constant(self._constant)
        picks = np.empty((len(self._places), self._rows), np.int32)
        for pick, (first, codes) in zip(picks, self._places, strict=True):
            pick[:] = codes
            pick[:] += first
        return arrays.bytes_of(arrays.take(pa.concat_arrays(self._words), picks.T.ravel()))

    def _place_constant(self, text: bytes) -> None:
        if text:
            self._place(_word(text), 0)

    def _place(self, words: Array, codes: Numbers | int) -> None:
        self._words.append(words)
        self._places.append((self._count, codes))
        self._count += len(words)


def _word(text: bytes) -> Array:
    return arrays.from_strings([text])


def _piece(block: Block, rows: slice) -> Iterator[Vector]:
    return (vector.take(rows).trimmed(PIECE_SIZE // len(block)) for vector in block)
