"""CSV and TSV, with any of the usual separators.

Arrow reads the records. One that it would misread or refuse (a line break or a backslash-escaped quote in
a cell, a separator too many) is first rewritten in the strict form of RFC 4180, or reported.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from formats.ntcf.logs.fields import Fields, Parser
from formats.ntcf.logs.lines import MAX_LINE_SIZE, NO_LINES, Lines
from formats.ntcf.logs.report import Report, quoted
from formats.ntcf.logs.text import joined, matches, trimmed, without

SEPARATORS = (b"\t", b";", b",", b"|")
SAMPLE_LINES = 50
SEPARATOR_LINE = re.compile(rb'"?sep=([\t;,|])"?\s*', re.IGNORECASE)
LIKE_DATA = re.compile(rb"[-+]?[\d.,]+|.*\d:\d\d.*|\d+[-/.]\d+[-/.]\d+.*|.{200,}", re.DOTALL)
SINGLE_NAME = re.compile(rb'"?[A-Za-z_@][\w.-]{0,63}"?\s*')

Cells = list[bytes | None]


class Splitter:
    """Cuts one record into cells, by one convention for quotes. An empty cell without quotes is None."""

    def __init__(self, separator: bytes, quoted_text: bytes, escape: bytes) -> None:
        mark = re.escape(separator)
        self._separator = separator
        self._cell = re.compile(
            rb'(?: *"(%b)" *|(?! *")([^%b\n]*))([%b\n])' % (quoted_text, mark, mark), re.S
        )
        self._unclosed = re.compile(rb' *"%b\Z' % quoted_text, re.S)
        self._escape = re.compile(escape)

    def split(self, data: bytes, start: int) -> tuple[Cells, int] | None:
        """The cells and the record's end. EOFError if `data` ends inside quotes."""
        cells: Cells = []
        while match := self._cell.match(data, start):
            cells.append(match[2] or None if match[1] is None else self._escape.sub(rb"\1", match[1]))
            start = match.end()
            if match[3] != self._separator:
                return cells, start
        if self._unclosed.match(data, start):
            raise EOFError
        return None


def _splitters(separator: bytes) -> list[Splitter]:
    return [
        Splitter(separator, rb'(?:[^"]|"")*+', rb'"(")'),
        Splitter(separator, rb'(?:[^"\\]|\\.)*+', rb'\\([\\"])'),
    ]


@dataclass(frozen=True)
class Layout:
    separator: bytes
    names: list[bytes]
    header: bytes | None
    first_row: int
    """Its position among the lines that the layout was found in."""


def find_layout(lines: Lines, names: Sequence[str] | None) -> Layout | None:
    """The separator that gives most lines one width, and the header, which may come after a title."""
    sample = lines[:SAMPLE_LINES].text.to_pylist()
    stated = SEPARATOR_LINE.fullmatch(sample[0])
    start = 1 if stated else 0
    tables = {
        mark: [_cells(line, mark) for line in sample[start:]]
        for mark in ([stated[1]] if stated else SEPARATORS)
    }
    separator = max(tables, key=lambda mark: _usual_width(tables[mark]))
    _, width = _usual_width(tables[separator])
    if names is not None:
        return Layout(separator, [name.encode(errors="surrogateescape") for name in names], None, start)
    if not width:
        single = len(sample) > start + 1 and SINGLE_NAME.fullmatch(sample[start])
        return Layout(b",", _cells(sample[start], b","), sample[start], start + 1) if single else None

    best, best_width = None, 1
    for position, cells in enumerate(tables[separator]):
        used = max((place for place, cell in enumerate(cells, 1) if cell), default=0)
        if any(map(LIKE_DATA.fullmatch, cells)):
            if len(cells) >= width and sum(map(bool, cells)) > (1 if best is not None else 2):
                break
        elif used > best_width and best_width < width - 1 + (used == width) and not _is_comment(cells, width):
            best, best_width = position, used
    if best is None or 2 * best_width < width:
        return None
    return Layout(separator, tables[separator][best], sample[start + best], start + best + 1)


def _is_comment(cells: list[bytes], width: int) -> bool:
    return cells[0].startswith(b"#") and len(cells) != width


def _cells(line: bytes, separator: bytes) -> list[bytes]:
    for splitter in _splitters(separator):
        try:
            if record := splitter.split(line + b"\n", 0):
                return [(cell or b"").strip() for cell in record[0]]
        except EOFError:
            continue
    return []


def _usual_width(table: list[list[bytes]]) -> tuple[int, int]:
    """The most common width above one, after the number of lines that have it."""
    widths = Counter(len(cells) for cells in table if len(cells) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


class DelimitedParser(Parser):
    def __init__(self, log: str, report: Report, layout: Layout, line: int) -> None:
        super().__init__(log, report)
        self._layout = layout
        names = [re.sub(r"\s+", "_", name.decode(errors="surrogateescape").lower()) for name in layout.names]
        self._names = self.distinct_names([name or f"column{n}" for n, name in enumerate(names, 1)], line)
        self._unnamed = {name for name, given in zip(self._names, names, strict=True) if not given}
        self._splitters = _splitters(layout.separator)
        self._held = NO_LINES

        mark, header = re.escape(layout.separator.decode()), layout.header or b""
        cell = rf'(?:"(?:[^"]|"")*"|(?: *[^" {mark}][^{mark}]*| *))'
        self._strict = cell + f"{mark}{cell}" * (len(names) - 1)
        self._padded = layout.separator + b" " in header or b" " + layout.separator in header
        # Where every cell is quoted, quotes cannot be what tells an empty string from a null.
        self._always_quoted = header.count(b'"') >= 2 * len(names)

    def parse(self, lines: Lines) -> Iterator[Fields]:
        yield self._read(self._records(self._held + lines, last=False))

    def finish(self) -> Iterator[Fields]:
        yield self._read(self._records(self._held, last=True))

    def _records(self, lines: Lines, *, last: bool) -> Lines:
        """Strict records, each with the number of its first line."""
        self._held = NO_LINES
        mark = re.escape(self._layout.separator.decode())
        keep = ~matches(lines.text, rf'(?:[\s\x00\x1a{mark}]|"")*' if len(self._names) > 1 else r"[\s\x1a]*")
        if self._layout.header is not None and len(self._names) > 1:  # logs that were joined repeat it
            keep &= pc.not_equal(lines.text, self._layout.header).to_numpy(zero_copy_only=False)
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
        return Lines(
            pc.replace_with_mask(lines.text, mended, pa.array(rewritten, pa.binary())), lines.numbers
        )[keep]

    def _cut(self, data: bytes, start: int, line_end: int, last: bool) -> tuple[Cells, int]:
        """The first reading of a record that has the right width."""
        readings, unclosed = [], False
        for splitter in self._splitters:
            try:
                readings.append(splitter.split(data, start))
            except EOFError:
                unclosed = True
        if self._layout.separator == b"\t":  # most TSV has no quoting, so a quote may be just a character
            readings.append(([cell or None for cell in data[start : line_end - 1].split(b"\t")], line_end))
        width = len(self._names)
        for cells, end in filter(None, readings):
            if len(cells) >= width and not any(cells[width:]):
                return cells[:width], end
            if len(cells) < width and self._unnamed.issuperset(self._names[len(cells) :]):
                return cells + [None] * (width - len(cells)), end
        if unclosed and not last and len(data) - start < MAX_LINE_SIZE:
            raise EOFError
        if whole := next(filter(None, readings), None):
            raise ValueError(f"has {len(whole[0])} fields, but there are {width} columns")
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
