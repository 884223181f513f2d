"""CSV and TSV, with any of the usual separators.

Arrow reads the records. One that it would misread or refuse (a line break or a backslash-escaped quote in
a cell, a separator too many) is first rewritten in the strict form of RFC 4180, or reported.
"""

import codecs
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from formats.ntcf.arrays import Mask
from formats.ntcf.logs.fields import Fields, QuickParser
from formats.ntcf.logs.kinds.dialect import (
    NFDUMP_SUMMARY,
    Cells,
    Layout,
    column_names,
    readings_of,
    splitters_for,
)
from formats.ntcf.logs.lines import MAX_LINE_SIZE, NO_BLOCK, NO_LINES, Block, Lines
from formats.ntcf.logs.report import LineNumbers, Report, quoted
from formats.ntcf.logs.text import Text, as_mask, buffer_of, joined, matches, offsets_of, trimmed, without

_BLANK_BYTES = np.frombuffer(b'\0\t\f\x1a ",;|', np.uint8)


class DelimitedParser(QuickParser):
    state: Block = NO_BLOCK
    """The start of a record that goes on in the next block."""

    def __init__(self, log: str, report: Report, layout: Layout, line: int) -> None:
        """The rows come after `line`."""
        super().__init__(log, report)
        self.kind = "TSV" if layout.separator == b"\t" else "CSV"
        self._layout, self._header_line = layout, line
        names = column_names(layout.names)
        self._names = self.distinct_names([name or f"column{n}" for n, name in enumerate(names, 1)], line)
        self._unnamed = {name for name, given in zip(self._names, names, strict=True) if not given}
        self._splitters = splitters_for(layout.separator)

        mark, header = re.escape(layout.separator.decode()), layout.header or b""
        cell = rf'(?:"(?:[^"]|"")*"|(?: *[^" {mark}][^{mark}]*| *))'
        self._strict = cell + f"{mark}{cell}" * (len(names) - 1)
        header_row = layout.header or layout.separator.join(layout.names)  # --columns may repeat a header
        forms = [header_row, layout.separator.join(_strictly_quoted(name or None) for name in layout.names)]
        self._header_forms = pa.array(forms if len(names) > 1 else [], pa.binary())
        self._padded = layout.separator + b" " in header or b" " + layout.separator in header
        # Where every cell is quoted, quotes cannot be what tells an empty string from a null.
        self._always_quoted = header.count(b'"') >= 2 * len(names)

    def read_clean(self, block: Block) -> Fields | None:
        """Arrow reads the block as it is, if each line is a strict record and none is to be left out."""
        data = block.data
        if self.state or len(self._names) < 2 or b"\r" in data or block.numbers[0] <= self._header_line:
            return None
        if data.startswith(codecs.BOM_UTF8) or (
            b'"' in data and not matches(block.lines().text, self._strict).all()
        ):
            return None
        try:
            cells = self._cells(data)
        except pa.ArrowInvalid:
            return None
        return (
            self._fields(cells, block.numbers)
            if len(cells[0]) == len(block) and self._are_rows(cells)
            else None
        )

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = self.state.lines() + lines[lines.numbers > self._header_line]
        yield self._read(self._without_headers(self._records(lines, last=False)))

    def finish(self) -> Iterator[Fields]:
        yield self._read(self._without_headers(self._records(self.state.lines(), last=True)))

    def _are_rows(self, cells: list[Text]) -> bool:
        """Whether no record can be a repeat of the header, or blank."""
        is_header, is_blank = np.ones((2, len(cells[0])), np.bool_)
        for name, text in zip(self._layout.names, cells, strict=True):
            if is_header.any():
                is_header &= as_mask(pc.equal(trimmed(text).fill_null(b""), name))
            if is_blank.any():
                offsets = offsets_of(text)
                firsts = np.append(buffer_of(text), np.uint8(0)).take(offsets[:-1])
                is_blank &= (np.diff(offsets) == 0) | np.isin(firsts, _BLANK_BYTES)
        return not (is_header | is_blank).any()

    def _footer(self, lines: Lines, odd: Mask, last: bool) -> Mask:
        """The lines of nfdump's summary. One that may go on in the next block is held back."""
        found = np.zeros(len(lines), np.bool_)
        for index in np.flatnonzero(odd & matches(lines.text, "Summary")).tolist():
            summary = lines[index : index + 3]
            if len(summary) < 3 and not last:
                self.state, found[index:] = Block.of(summary), True
            elif NFDUMP_SUMMARY.fullmatch(joined(summary.text)):
                self.report.note(f"{self.log}: nfdump's summary was left out")
                found[index : index + 3] = True
        return found

    def _without_headers(self, records: Lines) -> Lines:
        """Drop the repeats of the header, which occur where several logs were joined."""
        repeats = as_mask(pc.is_in(records.text, self._header_forms))
        if repeats.any():
            self.report.note(f"{self.log}: lines that repeat the header were left out")
        return records[~repeats]

    def _records(self, lines: Lines, *, last: bool) -> Lines:
        """Strict records, each with the number of its first line."""
        self.state = NO_BLOCK
        mark = re.escape(self._layout.separator.decode())
        keep = ~matches(lines.text, rf'(?:[\s\x00\x1a{mark}]|"")*' if len(self._names) > 1 else r"[\s\x1a]*")
        odd = keep & (~matches(lines.text, self._strict) | matches(lines.text, r".*\r.*"))
        if odd.any():
            keep &= ~self._footer(lines, odd, last)
        if not (odd := odd & keep).any():
            return lines[keep]

        data = joined(lines.text)
        starts = np.concatenate([[0], np.cumsum(pc.binary_length(lines.text).to_numpy() + 1)])
        mended, rewritten, free = np.zeros(len(lines), bool), [], 0
        for index in np.flatnonzero(odd).tolist():
            if index < free:
                continue
            try:
                cells, end = self._cut(data, starts[index], starts[index + 1], last)
            except EOFError:
                self.state, keep[index:] = Block.of(lines[index:]), False
                break
            except ValueError as error:
                self.report.bad(self.log, [lines.numbers[index]], str(error))
                keep[index] = False
                continue
            free = int(np.searchsorted(starts, end))
            mended[index], keep[index + 1 : free] = True, False
            rewritten.append(self._layout.separator.join(map(_strictly_quoted, cells)))
        text = pc.replace_with_mask(lines.text, mended, pa.array(rewritten, pa.binary()))
        return Lines(text, lines.numbers)[keep]

    def _cut(self, data: bytes, start: int, line_end: int, last: bool) -> tuple[Cells, int]:
        """Cut a record into cells, by the first convention for quotes that gives the right number of them."""
        readings, unclosed = readings_of(self._splitters, data, start)
        if self._layout.separator == b"\t":  # most TSV has no quoting, so a quote may be just a character
            readings.append(([cell or None for cell in data[start : line_end - 1].split(b"\t")], line_end))
        width = len(self._names)
        for cells, end in readings:
            if len(cells) >= width and not any(cells[width:]):
                return cells[:width], end
            if len(cells) < width and self._unnamed.issuperset(self._names[len(cells) :]):
                return cells + [None] * (width - len(cells)), end
        if unclosed and not last and len(data) - start < MAX_LINE_SIZE:
            raise EOFError
        if readings:
            raise ValueError(f"has {len(readings[0][0])} fields, but there are {width} columns")
        raise ValueError(
            f"has a quote that is not closed, or not doubled: {quoted(data[start : line_end - 1])}"
        )

    def _read(self, records: Lines) -> Fields:
        # Without the line feed, Arrow would take a byte-order mark out of the first cell.
        cells = self._cells(b"\n" + joined(records.text)) if records else [NO_LINES.text] * len(self._names)
        return self._fields(cells, records.numbers)

    def _cells(self, data: bytes) -> list[Text]:
        places = [str(place) for place in range(len(self._names))]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=places),
            pyarrow.csv.ParseOptions(
                delimiter=self._layout.separator.decode(), newlines_in_values=b'"' in data
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(places, pa.binary()),
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=self._always_quoted,
            ),
        )
        return [
            column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
        ]

    def _fields(self, cells: list[Text], lines: LineNumbers) -> Fields:
        columns = {
            name: without(trimmed(text), b"") if self._padded else text
            for name, text in zip(self._names, cells, strict=True)
            if name not in self._unnamed or text.null_count < len(text)
        }
        return Fields(self.log, lines, columns)


def _strictly_quoted(cell: bytes | None) -> bytes:
    return b"" if cell is None else b'"' + cell.replace(b'"', b'""') + b'"'
