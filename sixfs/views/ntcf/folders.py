"""The folders of a table. They hold a question and no rows, so they are cheap to make again."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from formats import InvalidInput, LimitExceeded, Source
from formats.blocking import may_block
from formats.ntcf import Type, spelling
from formats.ntcf.facts import column_facts, table_facts
from formats.ntcf.filtering.conditions import Condition, IsNull, Within
from formats.ntcf.filtering.filters import Filter, Unfinished, quoted_name
from formats.ntcf.filtering.literals import is_address, to_bytes
from formats.ntcf.filtering.meaning import value_spans
from formats.ntcf.query.selection import Selection, Workers
from formats.ntcf.query.tally import few_values, has_few_values
from formats.ntcf.query.timeline import PERIODS
from formats.ntcf.query.totals import FUNCTIONS
from formats.ntcf.rendering.lines import CSV, JSONL, VALUES
from formats.ntcf.rendering.reports import CountsReport, RowsReport
from formats.ntcf.store import FileStore, Store
from sixfs.text import json_text
from sixfs.views.content import Content, Directory
from sixfs.views.ntcf import quoting
from sixfs.views.ntcf.files import Count, Note, ReportFile, tell_notes
from sixfs.views.ntcf.readme import readme
from sixfs.views.ntcf.totals import Measures, Timelines

FEW_VALUES = 1000
"""`by/` lists the columns that have at most this many distinct values."""
MAX_LISTED_VALUES = 100_000
NOW_LASTS = 1
"""The seconds for which a folder such as `where/timestamp>now-15m` keeps its meaning."""

LISTED_PERIODS = ("day", "hour")

Continuation = Callable[[str], Content | None]
"""Joins a network's two halves again.

The kernel splits `where/ip=10.0.0.0/8` at the slash, so the folder `ip=10.0.0.0` is asked for `8`. It passes
that name to its continuation, which returns the view of the whole network.
"""


class FixedFolder(Directory):
    listed: ClassVar[tuple[str, ...]]

    def entries(self) -> Iterable[tuple[str, Content]]:
        return [(name, content) for name in self.listed if (content := self.lookup(name))]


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
                columns = range(len(self.selection.store.shown.columns))
                return ReportFile(RowsReport(self.selection, CSV if name == "rows.csv" else JSONL, columns))
            case "columns":
                return Columns(self.selection)
            case "by":
                return By(self.selection)
            case "where":
                return Where(self.selection)
            case "timeline" if self.selection.store.shown.time_column is not None:
                return Timelines(self.selection)
            case "report":
                return ReportFolder(self.selection)
        return self.continuation(name) if self.continuation and _is_prefix_length(name) else None


class Root(View):
    listed = ("README.txt", "info.json", *View.listed, "columns", "by", "where", "timeline", "report")

    def __init__(self, store: Store, workers: Workers | None = None) -> None:
        super().__init__(Selection(store, workers=workers))

    def lookup(self, name: str) -> Content | None:
        store = self.selection.store
        if name == "README.txt":
            return Note(self.selection, name, lambda: readme(store))
        if name == "info.json":
            return Note(self.selection, (name, store.state), lambda: json_text(table_facts(store)))
        return super().lookup(name)

    def successor(self, source: Source) -> Directory | None:
        store = self.selection.store
        outline = store.outline.successor(source) if isinstance(store, FileStore) else None
        return None if outline is None else Root(FileStore(outline, store.cache, warn=store.warn))


@dataclass(frozen=True)
class ReportFolder(FixedFolder):
    selection: Selection

    listed = ("index.html",)

    def lookup(self, name: str) -> Content | None:
        selection, store = self.selection, self.selection.store

        def write() -> str:
            from sixfs.views.ntcf.report import Report

            return Report(selection, range(len(store.shown.columns))).html()

        return Note(selection, (name, store.state, selection.terms), write) if name in self.listed else None


@dataclass(frozen=True)
class Columns(Directory):
    selection: Selection

    def lookup(self, name: str) -> Content | None:
        column = quoting.column_named(self.selection.store.named, name)
        return None if column is None else ColumnFolder(self.selection, column)

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        for column, label in enumerate(self.selection.store.shown.labels):
            yield quoting.encoded(label.encode()), ColumnFolder(self.selection, column)


@dataclass(frozen=True)
class ColumnFolder(FixedFolder):
    """`sum/` and its like are not listed, since their files grow with the square of the columns."""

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
        return Measures(selection, column, name) if name in FUNCTIONS else None


@dataclass(frozen=True)
class By(Directory):
    selection: Selection

    def lookup(self, name: str) -> "ByValue | None":
        schema = self.selection.store.shown
        if (column := quoting.column_named(self.selection.store.named, name)) is not None:
            return ByValue(self.selection, column)
        if name in PERIODS and schema.time_column is not None:
            return ByValue(self.selection, schema.time_column, PERIODS[name].step, PERIODS[name].width)
        return None

    def entries(self) -> Iterator[tuple[str, Content]]:
        may_block()
        columns = [quoting.encoded(label.encode()) for label in self.selection.store.shown.labels]
        for name in dict.fromkeys([*columns, *LISTED_PERIODS]):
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
            return View(self._narrowed(" is null", IsNull(self.column)))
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
        nulls = self._narrowed(" is null", IsNull(self.column))
        if nulls.count():
            yield quoting.NULL, View(nulls)

    def view_of(self, value: bytes) -> View:
        """`value` is text as it is stored, or any other value as it is spelled."""
        return self._view_of_text(value) if self._type.is_text else self._view_of_literal(value.decode())

    def _view_of_text(self, value: bytes) -> View:
        quoted = value.decode(errors="surrogateescape").replace("'", "''")
        return View(self._narrowed(f"='{quoted}'", Within(self.column, ((value, value),))))

    def _narrowed(self, test: str, condition: Condition) -> Selection:
        """`test` is how a filter would go on after the column's name."""
        label = self.selection.store.schema.labels[self.column]
        return self.selection.filtered(Filter(quoted_name(label) + test, condition))

    def _view_of_literal(self, text: str) -> View:
        spans = value_spans(self.selection.store.directory, [self.column], text)
        selection = self._narrowed(f"={text}", Within(self.column, tuple(spans)))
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
            filter = self.selection.store.filter(text, time.time_ns())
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
