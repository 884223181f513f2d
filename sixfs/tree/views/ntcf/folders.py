"""The folders of a table. They hold a question and no rows, so they are cheap to make again."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, cast

from formats import InvalidInput, LimitExceeded, Source
from formats.blocking import may_block
from formats.cache import Cache
from formats.ntcf import Schema, Type
from formats.ntcf.facts import column_facts, table_facts
from formats.ntcf.outline import Outline
from formats.ntcf.query.conditions import IsNull, Within
from formats.ntcf.query.filters import Unfinished, parse_filter
from formats.ntcf.query.literals import DAY, HOUR, is_address, to_bytes
from formats.ntcf.query.meaning import value_spans
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.tally import few_values, has_few_values
from formats.ntcf.rendering import spelling
from formats.ntcf.rendering.lines import CSV, JSONL, VALUES
from formats.ntcf.rendering.reports import CountsReport, RowsReport
from formats.ntcf.store import Store
from sixfs.text import json_text
from sixfs.tree.views.content import Content, Directory
from sixfs.tree.views.ntcf import quoting
from sixfs.tree.views.ntcf.files import Count, Note, ReportFile, tell_notes
from sixfs.tree.views.ntcf.readme import readme

FEW_VALUES = 1000
"""`by/` lists the columns that have at most this many distinct values."""
MAX_LISTED_VALUES = 100_000
NOW_LASTS = 1
"""The seconds for which a folder such as `where/timestamp>now-15m` keeps its meaning."""

PERIODS = {"day": (DAY, len("2024-06-01")), "hour": (HOUR, len("2024-06-01T13"))}

Continuation = Callable[[str], Content | None]
"""Joins a network's two halves again.

The kernel splits `where/ip=10.0.0.0/8` at the slash, so the folder `ip=10.0.0.0` is asked for `8`. It passes
that name to its continuation, which returns the view of the whole network.
"""


class FixedFolder(Directory):
    listed: ClassVar[tuple[str, ...]]

    def entries(self) -> Iterable[tuple[str, Content]]:
        return [(name, cast(Content, self.lookup(name))) for name in self.listed]


@dataclass(frozen=True)
class View(FixedFolder):
    """Some rows of a table. Its subfolders are not listed, so that a walk of the tree comes to an end."""

    selection: Selection
    continuation: Continuation | None = None
    expires: float | None = None

    listed: ClassVar[tuple[str, ...]] = ("count", "rows.csv", "rows.jsonl")

    def lookup(self, name: str) -> Content | None:
        match name:
            case "count":
                return Count(self.selection)
            case "rows.csv" | "rows.jsonl":
                columns = range(len(self.selection.store.schema.columns))
                return ReportFile(RowsReport(self.selection, CSV if name == "rows.csv" else JSONL, columns))
            case "columns":
                return Columns(self.selection)
            case "by":
                return By(self.selection)
            case "where":
                return Where(self.selection)
        return self.continuation(name) if self.continuation and _is_prefix_length(name) else None


class Root(View):
    listed = ("README.txt", "info.json", *View.listed, "columns", "by", "where")

    def __init__(self, outline: Outline, cache: Cache, warn: Callable[[str], None]) -> None:
        super().__init__(Selection(Store(outline, cache, warn=warn)))

    def lookup(self, name: str) -> Content | None:
        store = self.selection.store
        if name == "README.txt":
            return Note(self.selection, name, lambda: readme(store))
        if name == "info.json":
            question = (name, store.footer.end, store.outline.ignored_bytes)
            return Note(self.selection, question, lambda: json_text(table_facts(store)))
        return super().lookup(name)

    def successor(self, source: Source) -> Directory | None:
        store = self.selection.store
        outline = store.outline.successor(source)
        return None if outline is None else Root(outline, store.cache, store.warn)


@dataclass(frozen=True)
class Columns(Directory):
    selection: Selection

    def lookup(self, name: str) -> Content | None:
        column = _column_named(self.selection.store.schema, name)
        return None if column is None else ColumnFolder(self.selection, column)

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        for column, label in enumerate(self.selection.store.schema.labels):
            yield quoting.encoded(label.encode()), ColumnFolder(self.selection, column)


@dataclass(frozen=True)
class ColumnFolder(FixedFolder):
    selection: Selection
    column: int

    listed = ("values", "counts.tsv", "stats.json")

    def lookup(self, name: str) -> Content | None:
        selection, column = self.selection, self.column
        match name:
            case "values":
                return ReportFile(RowsReport(selection, VALUES, (column,)))
            case "counts.tsv":
                return ReportFile(CountsReport(selection, column))
            case "stats.json":
                return Note(selection, (name, column), lambda: json_text(column_facts(selection, column)))
        return None


@dataclass(frozen=True)
class By(Directory):
    selection: Selection

    def lookup(self, name: str) -> "ByValue | None":
        schema = self.selection.store.schema
        if (column := _column_named(schema, name)) is not None:
            return ByValue(self.selection, column)
        if name in PERIODS and schema.time_column is not None:
            return ByValue(self.selection, schema.time_column, *PERIODS[name])
        return None

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        columns = [quoting.encoded(label.encode()) for label in self.selection.store.schema.labels]
        for name in dict.fromkeys([*columns, *PERIODS]):
            folder = self.lookup(name)
            if folder and has_few_values(self.selection, folder.column, FEW_VALUES, folder.step):
                yield name, folder


@dataclass(frozen=True)
class ByValue(Directory):
    """A view for each value of a column, or for each `step` of time, named to `width` characters."""

    selection: Selection
    column: int
    step: int = 1
    width: int | None = None

    @property
    def _type(self) -> Type:
        return self.selection.store.schema.columns[self.column].type

    def lookup(self, name: str) -> Content | None:
        is_probe = quoting.is_probe(name)
        if is_probe and name.startswith("."):
            return None
        if name == quoting.NULL:
            return View(self.selection.narrowed(IsNull(self.column)))
        if not self._type.is_text:
            return None if is_probe or name.startswith(".") else self._view_of_literal(quoting.decoded(name))
        if quoting.is_cut(name):
            return next((view for listed, view in self.entries() if listed == name), None)
        view = self._view_of_text(to_bytes(quoting.decoded(name)))
        # HEAD is what git looks for, and also a method in a web log.
        return None if (is_probe or name.startswith(".")) and not view.selection.count() else view

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        values = few_values(self.selection, self.column, MAX_LISTED_VALUES, self.step)
        if values is None:
            raise LimitExceeded(
                f"too many values to list (the limit is {MAX_LISTED_VALUES:,}); name one, or read counts.tsv"
            )
        tell_notes(self.selection)
        if self._type.is_text:
            for value in values.to_pylist():
                yield quoting.encoded(value), Listed(self, value)
        else:
            for text in spelling.spelled(self._type, values).to_pylist():
                yield text[: self.width].decode(), Listed(self, text[: self.width])
        nulls = self.selection.narrowed(IsNull(self.column))
        if nulls.count():
            yield quoting.NULL, View(nulls)

    def view_of(self, value: bytes) -> View:
        """`value` is text as it is stored, or any other value as it is spelled."""
        return self._view_of_text(value) if self._type.is_text else self._view_of_literal(value.decode())

    def _view_of_text(self, value: bytes) -> View:
        return View(self.selection.narrowed(Within(self.column, ((value, value),))))

    def _view_of_literal(self, text: str) -> View:
        spans = value_spans(self.selection.store.footer, [self.column], text)
        selection = self.selection.narrowed(Within(self.column, tuple(spans)))
        if self._type is Type.IP and "/" not in text:
            return View(selection, lambda rest: self._view_of_literal(f"{text}/{rest}"))
        return View(selection)


@dataclass(frozen=True, slots=True)
class Listed(Directory):
    """Stands for a view in a listing, which can have a great many."""

    folder: ByValue
    value: bytes

    def lookup(self, name: str) -> Content | None:
        return self.folder.view_of(self.value).lookup(name)

    def entries(self) -> Iterable[tuple[str, Content]]:
        return self.folder.view_of(self.value).entries()


@dataclass(frozen=True)
class Where(Directory):
    selection: Selection

    def lookup(self, name: str) -> Content | None:
        return None if name.startswith(".") or quoting.is_probe(name) else self._view(quoting.decoded(name))

    def entries(self) -> Iterable[tuple[str, Content]]:
        return ()

    def _view(self, text: str) -> Content:
        may_block()

        def continuation(rest: str) -> Content:
            return self._view(f"{text}/{quoting.decoded(rest)}")

        ends_in_address = is_address(re.split(r"""[\s=<>~(,'"]|\.\.""", text)[-1])
        try:
            filter = parse_filter(text, self.selection.store.footer, time.time_ns())
        except Unfinished as error:
            if ends_in_address:
                return HalfFilter(continuation, str(error))
            raise InvalidInput(f"{error} (in a path, write a slash as %2F)") from None
        expires = time.monotonic() + NOW_LASTS if filter.is_relative else None
        return View(self.selection.filtered(filter), continuation if ends_in_address else None, expires)


@dataclass(frozen=True)
class HalfFilter(Directory):
    """A filter that stops at an address, as `ip in (10.0.0.0` does in `where/ip in (10.0.0.0/8,::1)/`.

    The next name in the path must start with the prefix length. Any other shows that the filter is bad.
    """

    continuation: Continuation
    reason: str

    def lookup(self, name: str) -> Content | None:
        if _is_prefix_length(name):
            return self.continuation(name)
        if name.startswith(".") or quoting.is_probe(name):
            return None
        raise InvalidInput(self.reason)

    def entries(self) -> Iterable[tuple[str, Content]]:
        raise InvalidInput(self.reason)


def _is_prefix_length(name: str) -> bool:
    return bool(re.match("[0-9]", name))


def _column_named(schema: Schema, name: str) -> int | None:
    if quoting.is_cut(name):
        may_block()
        return next(
            (i for i, label in enumerate(schema.labels) if quoting.encoded(label.encode()) == name), None
        )
    label = quoting.decoded(name)
    return schema.labels.index(label) if label in schema.labels else None
