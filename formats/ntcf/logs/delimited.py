"""CSV and TSV, with any of the usual separators.

Arrow reads the records. One that it would misread or refuse (a line break or a backslash-escaped quote in
a cell, a separator too many) is first rewritten in the strict form of RFC 4180, or reported.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from formats.ntcf.logs.dialect import Cells, Layout, readings_of, splitters_for
from formats.ntcf.logs.fields import Fields, Parser
from formats.ntcf.logs.lines import MAX_LINE_SIZE, NO_LINES, Lines
from formats.ntcf.logs.report import Report, quoted
from formats.ntcf.logs.text import as_mask, joined, matches, trimmed, without


class DelimitedParser(Parser):
    def __init__(self, log: str, report: Report, layout: Layout, line: int) -> None:
        super().__init__(log, report)
        self._layout = layout
        names = [re.sub(r"\s+", "_", name.decode(errors="surrogateescape").lower()) for name in layout.names]
        self._names = self.distinct_names([name or f"column{n}" for n, name in enumerate(names, 1)], line)
        self._unnamed = {name for name, given in zip(self._names, names, strict=True) if not given}
        self._splitters = splitters_for(layout.separator)
        self._held = NO_LINES

        mark, header = re.escape(layout.separator.decode()), layout.header or b""
        cell = rf'(?:"(?:[^"]|"")*"|(?: *[^" {mark}][^{mark}]*| *))'
        self._strict = cell + f"{mark}{cell}" * (len(names) - 1)
        forms = [header, layout.separator.join(_strictly_quoted(name or None) for name in layout.names)]
        self._header_forms = pa.array(forms if header and len(names) > 1 else [], pa.binary())
        self._padded = layout.separator + b" " in header or b" " + layout.separator in header
        # Where every cell is quoted, quotes cannot be what tells an empty string from a null.
        self._always_quoted = header.count(b'"') >= 2 * len(names)

    def parse(self, lines: Lines) -> Iterator[Fields]:
        yield self._read(self._without_headers(self._records(self._held + lines, last=False)))

    def finish(self) -> Iterator[Fields]:
        yield self._read(self._without_headers(self._records(self._held, last=True)))

    def _without_headers(self, records: Lines) -> Lines:
        """Drop the repeats of the header, which occur where several logs were joined."""
        repeats = as_mask(pc.is_in(records.text, self._header_forms))
        if repeats.any():
            self.report.note(f"{self.log}: lines that repeat the header were left out")
        return records[~repeats]

    def _records(self, lines: Lines, *, last: bool) -> Lines:
        """Strict records, each with the number of its first line."""
        self._held = NO_LINES
        mark = re.escape(self._layout.separator.decode())
        keep = ~matches(lines.text, rf'(?:[\s\x00\x1a{mark}]|"")*' if len(self._names) > 1 else r"[\s\x1a]*")
        odd = keep & (~matches(lines.text, self._strict) | matches(lines.text, r".*\r.*"))
        if not odd.any():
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
                self._held, keep[index:] = lines[index:], False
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
        if records:
            data = joined(records.text)
            places = [str(place) for place in range(len(self._names))]
            table = pyarrow.csv.read_csv(
                pa.BufferReader(b"\n" + data),  # or Arrow would take a byte-order mark out of the first cell
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 2, column_names=places),
                pyarrow.csv.ParseOptions(delimiter=self._layout.separator.decode(), newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(places, pa.binary()),
                    null_values=[""],
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=self._always_quoted,
                ),
            )
            cells = [column.combine_chunks() for column in table.columns]
        else:
            cells = [NO_LINES.text] * len(self._names)
        columns = {
            name: without(trimmed(text), b"") if self._padded else text
            for name, text in zip(self._names, cells, strict=True)
            if name not in self._unnamed or text.null_count < len(text)
        }
        return Fields(self.log, records.numbers, columns)


def _strictly_quoted(cell: bytes | None) -> bytes:
    return b"" if cell is None else b'"' + cell.replace(b'"', b'""') + b'"'
