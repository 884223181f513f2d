"""Tables with spaces between their columns: with a header, as VPC flow logs have, or W3C extended logs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.kinds import words
from formats.ntcf.logs.kinds.dialect import column_names
from formats.ntcf.logs.kinds.headers import LIKE_DATA, Verdict, judge
from formats.ntcf.logs.lines import NO_LINES, Lines
from formats.ntcf.logs.report import LogError, Report
from formats.ntcf.logs.text import Text, as_mask, matches, without
from formats.ntcf.schema import Type

VPC_LINE = r"2 (?:\d{12}|unknown) eni-\S+(?: \S+){11}\s*"
VPC_NAMES = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end action "  # noqa: SIM905
    "log-status".split()
)
"""AWS's default format, which has no header when it comes from CloudWatch."""
W3C_FIELDS = r"#Fields:[ \t]+[^,]*"
_NAME = r"#?[A-Za-z_@][\w.()/%@-]*"


def header_of(sample: Lines) -> list[str] | None:
    """Prose has words too, so most rows must be as wide as the header, and some of their cells be data."""
    header, *rows = words.split(sample.text[:50]).to_pylist()
    if len(header) < 2 or not matches(pa.array(header, pa.binary()), _NAME).all():
        return None
    if len(set(VPC_NAMES) & set(column_names(header))) > 3:
        return column_names(header)
    fitting = [row for row in rows if len(row) == len(header)]
    has_data = any(LIKE_DATA.fullmatch(cell) for row in fitting for cell in row)
    is_table = 2 * len(fitting) >= len(rows) and has_data and judge(header, fitting) is Verdict.HEADER
    return column_names([header[0].lstrip(b"#"), *header[1:]]) if is_table else None


def has_width(sample: Lines, width: int) -> bool:
    return 2 * int(as_mask(pc.equal(pc.list_value_length(words.split(sample.text)), width)).sum()) > len(
        sample
    )


class SpacedParser(Parser):
    kind = "a table with spaces between its columns"

    def __init__(self, log: str, report: Report, names: Sequence[str] = (), header: Lines = NO_LINES) -> None:
        super().__init__(log, report)
        self._names, self._header = self.distinct_names(list(names), 1), header

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        repeats = as_mask(pc.is_in(lines.text, self._header.text))
        if (repeats & ~np.isin(lines.numbers, self._header.numbers)).any():
            self.report.note(f"{self.log}: lines that repeat the header were left out")
        yield self.rows(lines[~repeats], self._names, "there are")

    def rows(self, lines: Lines, names: Sequence[str], source: str, *, has_tabs: bool = False) -> Fields:
        def are_right(cells: pa.ListArray) -> pa.BooleanArray:
            return pc.equal(pc.list_value_length(cells), len(names))

        cells = pc.split_pattern(lines.text, b"\t") if has_tabs else words.split(lines.text)
        if not as_mask(are_right(cells)).all():  # a client can send a quote that the server does not escape
            cells = pc.if_else(are_right(cells), cells, words.split_plainly(lines.text))
        good = as_mask(are_right(cells))
        if not good.all():
            count = len(cells[int(good.argmin())])
            lines = self.keep(lines, good, f"has {count} fields, but {source} {len(names)} columns")
        values = without(words.unquoted(cells.filter(good).flatten(), unescape_bytes), b"-")
        firsts = np.arange(len(lines)) * len(names)
        return Fields(
            self.log, lines.numbers, {name: values.take(firsts + place) for place, name in enumerate(names)}
        )


@dataclass(frozen=True)
class Directives:
    names: tuple[str, ...] = ()
    is_local: bool = False


class W3cParser(SpacedParser):
    """IIS and CloudFront. `#Fields` may name other fields further on. Times are UTC, unless stated."""

    kind = "a W3C extended log"
    state: Directives = Directives()

    def parse(self, lines: Lines) -> Iterator[Fields]:
        for entries, directive in lines.without_blanks().sections(r"#[A-Za-z][\w -]*:.*"):
            if entries:
                yield self._entries(entries)
            match directive.line(0).split(b":", 1) if directive else None:
                case [b"#Fields", names]:
                    given = self.distinct_names(column_names(names.split()), directive.numbers[0])
                    self.state = replace(self.state, names=tuple(given))
                case [b"#Time Format", zone]:
                    self.state = replace(self.state, is_local=zone.strip() == b"Local")

    def finish(self) -> Iterator[Fields]:
        """A log with fields and no rows still has its columns."""
        if self.state.names:
            yield self._entries(NO_LINES)

    def _entries(self, lines: Lines) -> Fields:
        if not self.state.names:
            raise LogError(self.log, f"line {lines.numbers[0]}: comes before any #Fields line")
        has_tabs = bool(lines) and b"\t" in lines.line(0)
        fields = self.rows(lines, self.state.names, "#Fields names", has_tabs=has_tabs)
        columns: dict[str, Text] = dict(fields.columns)
        if not {"date", "time"} <= columns.keys() or "timestamp" in columns:
            return fields
        parts = columns.pop("date"), b" ", columns.pop("time"), b"" if self.state.is_local else b"Z"
        columns = {"timestamp": pc.binary_join_element_wise(*parts, b""), **columns}
        return Fields(self.log, fields.lines, columns, {"timestamp": Hint(Type.TIMESTAMP)})
