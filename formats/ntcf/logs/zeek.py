"""Zeek's tab-separated logs. Lines that start with # give the fields, and may give them anew further on."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.report import LogError, Report
from formats.ntcf.logs.text import as_mask, matches, without
from formats.ntcf.schema import Type

DIRECTIVE = r"#(?:separator|set_separator|empty_field|unset_field|path|open|close|fields|types)\W.*"
HINTS = {
    b"time": Hint(Type.TIMESTAMP, epoch_unit="s"),
    b"addr": Hint(Type.IP),
    b"port": Hint(Type.PORT),
    b"count": Hint(Type.UINT),
    b"bool": Hint(Type.BOOL),
    b"enum": Hint(Type.ENUM),
}
OTHER_TYPES = Hint(Type.STRING)


class ZeekParser(Parser):
    def __init__(self, log: str, report: Report) -> None:
        super().__init__(log, report)
        self._separator = b"\t"
        self._markers = {b"#empty_field": b"(empty)", b"#unset_field": b"-"}
        self._names: list[str] = []
        self._hints: dict[str, Hint] = {}

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        start = 0
        for index in np.flatnonzero(matches(lines.text, DIRECTIVE)).tolist():
            if index > start:
                yield self._rows(lines[start:index])
            self._obey(lines.line(index), lines.numbers[index])
            start = index + 1
        if start < len(lines):
            yield self._rows(lines[start:])

    def _obey(self, line: bytes, number: int) -> None:
        if given := re.fullmatch(rb"#separator (.+)", line, re.DOTALL):
            self._separator = unescape_bytes(pa.array([given[1].strip(b" ") or b" "]))[0].as_py()
            return
        directive, *values = line.rstrip().split(self._separator)
        if directive == b"#fields":
            self._names = self.distinct_names(
                [name.decode(errors="surrogateescape") for name in values], number
            )
            self._hints = {}
        elif directive == b"#types":
            self._hints = {
                name: HINTS.get(type_name, OTHER_TYPES)
                for name, type_name in zip(self._names, values, strict=False)
            }
        elif directive in self._markers and values:
            self._markers[directive] = values[0]

    def _rows(self, lines: Lines) -> Fields:
        if not self._names:
            raise LogError(self.log, f"line {lines.numbers[0]}: comes before any #fields line")
        cells = pc.split_pattern(lines.text, self._separator)
        good = as_mask(pc.equal(pc.list_value_length(cells), len(self._names)))
        lines = self.keep(lines, good, f"does not have the {len(self._names)} fields that #fields names")
        values = without(cells.filter(good).flatten(), self._markers[b"#unset_field"])
        values = unescape_bytes(pc.if_else(pc.equal(values, self._markers[b"#empty_field"]), b"", values))
        firsts = np.arange(len(lines)) * len(self._names)
        columns = {name: values.take(firsts + index) for index, name in enumerate(self._names)}
        return Fields(self.log, lines.numbers, columns, self._hints)
