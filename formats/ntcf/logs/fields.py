"""What every kind of log is parsed into: named fields, still as text."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa

from formats.ntcf.arrays import Mask
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.cells import Cells, as_text
from formats.ntcf.logs.lines import NO_LINES, Block, Lines
from formats.ntcf.logs.report import LineNumbers, LogError, Report
from formats.ntcf.logs.text import Text, unescaped
from formats.ntcf.logs.values import Reading
from formats.ntcf.schema import Type

MAX_NAME_SIZE = 1024
MAX_CELLS = 1 << 23
"""Rows times columns in one batch, since a field costs memory even in the rows that lack it."""

_ESCAPE = re.compile(rb'\\(x[0-9a-fA-F]{2}|[\\"btnvfr])')
_ESCAPED = dict(zip(b'\\"btnvfr', b'\\"\b\t\n\v\f\r', strict=True))


@dataclass(frozen=True)
class Hint:
    """What a kind of log knows about one of its fields."""

    type: Type | None = None
    epoch_unit: str | None = None
    dispensable: bool = False
    """Whether a schema may lack a column for it, as it may for what is worked out from other fields."""
    part_of: str | None = None
    """The field that holds this one too. If that has a column, this one needs none."""


@dataclass(frozen=True)
class Fields:
    log: str
    lines: LineNumbers
    columns: Mapping[str, Cells] = field(default_factory=dict)
    hints: Mapping[str, Hint] = field(default_factory=dict)
    readings: Mapping[str, Reading] = field(default_factory=dict)
    """Typed values that were worked out ahead."""

    @classmethod
    def merged(cls, parts: Sequence["Fields"]) -> "Fields":
        """The rows of all the parts, in the order of their lines."""
        parts = [part for part in parts if part] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        lines = np.concatenate([part.lines for part in parts])
        order = pa.array(np.argsort(lines, kind="stable"))
        columns = {
            name: pa.concat_arrays([part.text(name) for part in parts]).take(order)
            for name in dict.fromkeys(name for part in parts for name in part.columns)
        }
        return cls(parts[0].log, np.sort(lines), columns, parts[0].hints)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Fields":
        if len(self.lines[rows]) == len(self):
            return self
        columns = {name: as_text(cells[rows]) for name, cells in self.columns.items()}
        return Fields(self.log, self.lines[rows], columns, self.hints)

    def hint(self, name: str) -> Hint:
        return self.hints.get(name, Hint())

    def text(self, name: str) -> Text:
        return as_text(self.columns[name]) if name in self.columns else pa.nulls(len(self), pa.binary())


class Parser:
    """The base of the kinds of log. One instance reads one log.

    Blocks are parsed ahead of their turn, by forks. So all that one block can change for the next must be in
    `state`, a value that is replaced and never changed, or in the states of the `parts`.
    """

    kind: str
    """What the log is called in a message."""
    state: Any = None
    parts: tuple["Parser", ...] = ()
    has_shortcuts = True
    """Without them, every line is read with care. That is slower, and must give the same result."""

    def __init__(self, log: str, report: Report) -> None:
        self.log = log
        self.report = report

    def fork(self, report: Report) -> Self:
        other = copy.copy(self)
        other.report, other.parts = report, tuple(part.fork(report) for part in self.parts)
        return other

    def states(self) -> object:
        return self.state, [part.states() for part in self.parts]

    def read(self, block: Block) -> Iterator[Fields]:
        return self.parse(block.lines())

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
        self.check_names(len(names), max(map(len, names), default=0), line)
        return distinct(names)


class QuickParser(Parser):
    """Reads a clean block at once. Of any other, only the stretches that need it are read with care."""

    def read(self, block: Block) -> Iterator[Fields]:
        if self.has_shortcuts and (fields := self.read_clean(block)) is not None:
            yield fields
        elif len(stretches := list(block.stretches())) > 1:
            for stretch in stretches:
                yield from self.read(stretch)
        else:
            yield from self.parse(block.lines())

    def read_clean(self, block: Block) -> Fields | None:
        """What `parse` would give, or None if there may be anything to report."""
        raise NotImplementedError


def distinct(names: list[str]) -> list[str]:
    """The names, with a number after each repeat."""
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
