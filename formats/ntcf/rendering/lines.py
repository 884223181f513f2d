"""Blocks of rows as lines of text: one row is always one line."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.parallel import in_order
from formats.ntcf.rendering import escaping, spelling
from formats.ntcf.schema import Type
from formats.ntcf.vector import Block, Vector, cuts

PIECE_SIZE = 16 << 20
ROW_WEIGHT = 64
"""For the arrays that a row passes through. A usual segment of CSV is one piece."""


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
ROW_STYLES = {"csv": CSV, "jsonl": JSONL}


class Lines:
    """Renders columns with these labels. A cell is made once for each entry, with all that surrounds it."""

    def __init__(self, style: Style, labels: Sequence[str]) -> None:
        self._style = style
        self._null = b"null" if style.is_json else b""
        names = style.escape(arrays.from_strings([label.encode() for label in labels])).to_pylist()
        self.header = style.separator.join(names) + b"\n" if style.has_header else b""
        self._before = [b'"%s":' % name if style.is_json else b"" for name in names]
        self._after = [style.separator] * (len(names) - 1) + [b"}\n" if style.is_json else b"\n"]
        if style.is_json:
            self._before[0] = b"{" + self._before[0]

    def cuts(self, block: Block) -> Iterator[slice]:
        """The pieces of a block that are small enough to render."""
        return cuts(block, PIECE_SIZE, ROW_WEIGHT + sum(map(len, self._before)))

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
        words: list[Array] = []
        picks = np.empty((len(block), rows.stop - rows.start), np.int32)
        known = 0
        for vector, before, after, pick in zip(
            _piece(block, rows), self._before, self._after, picks, strict=True
        ):
            if vector.type.is_text:
                cells = self._style.escape(vector.entries)
            else:
                cells = spelling.spelled(vector.type, vector.entries)
            quote = self._quote(vector.type)
            words.append(arrays.surrounded(cells, before + quote, quote + after))
            pick[:] = np.arange(len(pick)) if vector.codes is None else vector.codes
            pick[:] += known
            known += len(vector.entries)
            if vector.present is not None:
                words.append(arrays.from_strings([before + self._null + after]))
                pick[~vector.present] = known
                known += 1
        return arrays.bytes_of(arrays.take(pa.concat_arrays(words), picks.T.ravel()))

    def stream(self, blocks: Iterable[Block]) -> Iterator[memoryview]:
        """The text after the header, for a reader that needs no size."""
        pieces = ((block, rows) for block in blocks for rows in self.cuts(block))
        return in_order(lambda piece: self.render(*piece).data, pieces)

    def _quote(self, type: Type) -> bytes:
        return b'"' if self._style.is_json and type not in (Type.UINT, Type.PORT, Type.BOOL) else b""


def _piece(block: Block, rows: slice) -> Iterator[Vector]:
    return (vector.take(rows).trimmed(PIECE_SIZE // len(block)) for vector in block)
