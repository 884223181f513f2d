"""What every kind of log is parsed into: named fields, still as text."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.lines import NO_LINES, Lines
from formats.ntcf.logs.report import LineNumbers, LogError, Report
from formats.ntcf.logs.text import Mask, Text, unescaped
from formats.ntcf.schema import Type

MAX_NAME_SIZE = 1024
MAX_CELLS = 1 << 22
"""Rows times columns in one batch, since a field costs memory even in the rows that lack it."""

_ESCAPE = re.compile(rb'\\(x[0-9a-fA-F]{2}|[\\"btnvfr])')
_ESCAPED = dict(zip(b'\\"btnvfr', b'\\"\b\t\n\v\f\r', strict=True))


@dataclass(frozen=True)
class Hint:
    """What a kind of log knows about one of its fields."""

    type: Type | None = None
    epoch_unit: str | None = None
    dispensable: bool = False


@dataclass(frozen=True)
class Fields:
    log: str
    lines: LineNumbers
    columns: Mapping[str, Text] = field(default_factory=dict)
    hints: Mapping[str, Hint] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Fields":
        columns = {name: text[rows] for name, text in self.columns.items()}
        return Fields(self.log, self.lines[rows], columns, self.hints)

    def hint(self, name: str) -> Hint:
        return self.hints.get(name, Hint())


class Parser:
    """The base of the kinds of log. One instance reads one log."""

    def __init__(self, log: str, report: Report) -> None:
        self.log = log
        self.report = report

    def parse(self, lines: Lines) -> Iterator[Fields]:
        raise NotImplementedError

    def finish(self) -> Iterator[Fields]:
        """Whatever was held back for the next block."""
        yield Fields(self.log, NO_LINES.numbers)

    def keep(self, lines: Lines, good: Mask, cause: str) -> Lines:
        if not good.all():
            self.report.bad(self.log, lines.numbers[~good], cause)
        return lines[good]

    def check_names(self, count: int, longest: int, line: int) -> None:
        if count > MAX_COLUMNS:
            raise LogError(self.log, f"line {line}: more fields than the limit of {MAX_COLUMNS} columns")
        if longest > MAX_NAME_SIZE:
            raise LogError(
                self.log, f"line {line}: a field's name is over the limit of {MAX_NAME_SIZE} bytes"
            )

    def distinct_names(self, names: list[str], line: int) -> list[str]:
        """A header's names, with a number after each repeat."""
        self.check_names(len(names), max(map(len, names), default=0), line)
        taken: dict[str, int] = {}
        for name in names:
            candidate = name
            while candidate in taken:
                taken[name] += 1
                candidate = f"{name}_{taken[name]}"
            taken[candidate] = 1
        return list(taken)


def unescape_bytes(text: Text) -> Text:
    """Undo the `\\xNN` and C escapes of Zeek, Apache and nginx."""

    def byte(match: re.Match[bytes]) -> bytes:
        return bytes([int(match[1][1:], 16) if len(match[1]) > 1 else _ESCAPED[match[1][0]]])

    return unescaped(text, lambda value: _ESCAPE.sub(byte, value))
