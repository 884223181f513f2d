"""Zeek's tab-separated logs. Lines that start with # give the fields, and may give them anew further on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.lines import NO_LINES, Lines
from formats.ntcf.logs.report import LogError
from formats.ntcf.logs.text import as_mask, without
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


@dataclass(frozen=True)
class Header:
    separator: bytes = b"\t"
    empty_field: bytes = b"(empty)"
    unset_field: bytes = b"-"
    names: tuple[str, ...] = ()
    types: tuple[bytes, ...] = ()


class ZeekParser(Parser):
    kind = "a Zeek log"
    state: Header = Header()

    def parse(self, lines: Lines) -> Iterator[Fields]:
        for rows, directive in lines.without_blanks().sections(DIRECTIVE):
            if rows:
                yield self._rows(rows)
            if directive:
                self._obey(directive.line(0), directive.numbers[0])

    def finish(self) -> Iterator[Fields]:
        """A log with fields and no rows still has its columns."""
        if self.state.names:
            yield self._rows(NO_LINES)

    def _obey(self, line: bytes, number: int) -> None:
        if given := re.fullmatch(rb"#separator (.+)", line, re.DOTALL):
            separator = unescape_bytes(pa.array([given[1].strip(b" ") or b" "]))[0].as_py()
            self.state = replace(self.state, separator=separator)
            return
        match line.rstrip().split(self.state.separator):
            case [b"#fields", *names]:
                given_names = self.distinct_names(
                    [name.decode(errors="surrogateescape") for name in names], number
                )
                self.state = replace(self.state, names=tuple(given_names), types=())
            case [b"#types", *types]:
                self.state = replace(self.state, types=tuple(types))
            case [b"#empty_field", marker, *_]:
                self.state = replace(self.state, empty_field=marker)
            case [b"#unset_field", marker, *_]:
                self.state = replace(self.state, unset_field=marker)

    def _rows(self, lines: Lines) -> Fields:
        header = self.state
        if not header.names:
            raise LogError(self.log, f"line {lines.numbers[0]}: comes before any #fields line")
        cells = pc.split_pattern(lines.text, header.separator)
        good = as_mask(pc.equal(pc.list_value_length(cells), len(header.names)))
        lines = self.keep(lines, good, f"does not have the {len(header.names)} fields that #fields names")
        values = without(cells.filter(good).flatten(), header.unset_field)
        values = unescape_bytes(pc.if_else(pc.equal(values, header.empty_field), b"", values))
        firsts = np.arange(len(lines)) * len(header.names)
        columns = {name: values.take(firsts + index) for index, name in enumerate(header.names)}
        hints = {
            name: HINTS.get(type, OTHER_TYPES) for name, type in zip(header.names, header.types, strict=False)
        }
        return Fields(self.log, lines.numbers, columns, hints)
