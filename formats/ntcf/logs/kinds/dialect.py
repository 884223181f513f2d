"""Finds the separator and the header of a CSV or TSV file, and cuts single records into cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from formats.ntcf.logs.kinds.headers import LIKE_DATA, Verdict, judge
from formats.ntcf.logs.lines import Lines

SEPARATORS = (b"\t", b";", b",", b"|")
SAMPLE_LINES = 50
MAX_FIELDS = 1 << 14
"""The most fields in one record, empty ones included. It is the width of a spreadsheet."""
SEPARATOR_LINE = re.compile(rb'"?sep=([\t;,|])"?\s*', re.IGNORECASE)
NFDUMP_SUMMARY = re.compile(rb"Summary\nflows,bytes,packets,[a-z_,]*\n[\d,. ]*\n")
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
        """The cells and the record's end. EOFError if `data` ends in quotes, ValueError past the limit."""
        cells: Cells = []
        while match := self._cell.match(data, start):
            cells.append(match[2] or None if match[1] is None else self._escape.sub(rb"\1", match[1]))
            start = match.end()
            if match[3] != self._separator:
                return cells, start
            if len(cells) == MAX_FIELDS:
                raise ValueError(f"has more fields than the limit of {MAX_FIELDS:,}")
        if self._unclosed.match(data, start):
            raise EOFError
        return None


def splitters_for(separator: bytes) -> list[Splitter]:
    return [
        Splitter(separator, rb'(?:[^"]|"")*+', rb'"(")'),
        Splitter(separator, rb'(?:[^"\\]|\\.)*+', rb'\\([\\"])'),
    ]


def readings_of(splitters: list[Splitter], data: bytes, start: int) -> tuple[list[tuple[Cells, int]], bool]:
    """The ways to cut the record at `start`, and whether more data might allow another."""
    readings, unclosed = [], False
    for splitter in splitters:
        try:
            readings.append(splitter.split(data, start))
        except EOFError:
            unclosed = True
    return list(filter(None, readings)), unclosed


@dataclass(frozen=True)
class Layout:
    separator: bytes
    names: list[bytes]
    header: bytes | None
    first_row: int
    """Its position among the lines that the layout was found in."""
    titled: bool = False
    verdict: Verdict = Verdict.HEADER


@dataclass(frozen=True)
class _Record:
    """A record at the start of a log, as one separator would cut it."""

    cells: list[bytes]
    lines: range


def find_layout(lines: Lines, names: Sequence[str] | None) -> Layout | None:
    """The separator that gives most lines one width, and the header, which may come after a title."""
    sample = lines[:SAMPLE_LINES].text.to_pylist()
    sample = NFDUMP_SUMMARY.split(b"\n".join([*sample, b""]))[0].split(b"\n")[:-1] or sample
    stated = SEPARATOR_LINE.fullmatch(sample[0])
    start = 1 if stated else 0
    tables = {mark: _trial_records(sample, start, mark) for mark in ([stated[1]] if stated else SEPARATORS)}
    separator = max(tables, key=lambda mark: _usual_width(tables[mark]))
    table = tables[separator]
    _, width = _usual_width(table)
    if names is not None:
        return Layout(separator, [name.encode(errors="surrogateescape") for name in names], None, start)
    if not width:
        single = len(table) > 1 and SINGLE_NAME.fullmatch(sample[start])
        return Layout(b",", table[0].cells, sample[start], start + 1) if single else None
    position = _header_position([record.cells for record in table], width)
    if position is None:
        return None
    header = table[position]
    text = b"\n".join(sample[line] for line in header.lines)
    verdict = judge(header.cells, [record.cells for record in table[position + 1 :]])
    return Layout(separator, header.cells, text, header.lines.stop, position > 0, verdict)


def column_names(header: Sequence[bytes]) -> list[str]:
    return [re.sub(r"\s+", "_", name.decode(errors="surrogateescape").lower()) for name in header]


def _trial_records(sample: list[bytes], line: int, separator: bytes) -> list[_Record]:
    """Cut the sample into records from `line` on. A record that cannot be cut has no cells."""
    splitters, records = splitters_for(separator), []
    while line < len(sample):
        data = b"\n".join([*sample[line:], b""])
        try:
            readings, _ = readings_of(splitters, data, 0)
        except ValueError:
            readings = []
        cells, end = readings[0] if readings else ([], len(sample[line]) + 1)
        spanned = range(line, line + data.count(b"\n", 0, end))
        records.append(_Record([(cell or b"").strip() for cell in cells], spanned))
        line = spanned.stop
    return records


def _usual_width(table: list[_Record]) -> tuple[int, int]:
    """Return how many lines have the most common width above one, and that width."""
    widths = Counter(len(record.cells) for record in table if len(record.cells) > 1 for _ in record.lines)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _header_position(table: list[list[bytes]], width: int) -> int | None:
    """The widest line of names above the first line of data. Titles and export details are narrower."""
    best, best_width = None, 1
    for position, cells in enumerate(table):
        used = max((place for place, cell in enumerate(cells, 1) if cell), default=0)
        if any(map(LIKE_DATA.fullmatch, cells)):
            if len(cells) >= width and sum(map(bool, cells)) > (1 if best is not None else 2):
                break
        elif used > best_width and best_width < width - 1 + (used == width) and not _is_comment(cells, width):
            best, best_width = position, used
    return best if 2 * best_width >= width else None


def _is_comment(cells: list[bytes], width: int) -> bool:
    return cells[0].startswith(b"#") and len(cells) != width
