"""The files of a table or a view."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from formats import BytesSource, Source
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering.reports import Report, RowsReport
from sixfs.views.content import File


class ReportFile(File):
    def __init__(self, report: Report, own_notes: Callable[[Selection], list[str]] = lambda rows: []) -> None:
        self._report, self._own_notes = report, own_notes
        self.grows = isinstance(report, RowsReport)

    def size(self) -> int:
        return self._report.size()

    def known_size(self) -> int | None:
        return self._report.known_size()

    def open(self) -> Source:
        selection = self._report.selection
        tell_notes(selection, *self._own_notes(selection))
        return self._report.open()

    def continued_by(self, later: File) -> File:
        """The question stays as it was put, even if `now` has moved on."""
        assert isinstance(later, ReportFile)
        assert isinstance(self._report, RowsReport)
        return ReportFile(self._report.on(later._report.selection.store))


@dataclass(frozen=True)
class Count(File):
    selection: Selection

    def size(self) -> int:
        return len(str(self.selection.count())) + 1

    def known_size(self) -> int | None:
        count = self.selection.known_count()
        return None if count is None else len(str(count)) + 1

    def open(self) -> Source:
        tell_notes(self.selection)
        return BytesSource(b"%d\n" % self.selection.count())


@dataclass(frozen=True)
class Note(File):
    """A short text, written when it is first needed."""

    selection: Selection
    question: Hashable
    write: Callable[[], str]

    def size(self) -> int:
        return len(self._text())

    def known_size(self) -> int | None:
        text: bytes | None = self.selection.known_answer(self.question)
        return None if text is None else len(text)

    def open(self) -> Source:
        tell_notes(self.selection)
        return BytesSource(self._text())

    def _text(self) -> bytes:
        return self.selection.answer(self.question, lambda: self.write().encode())


def tell_notes(selection: Selection, *more: str) -> None:
    for note in (*notes_on(selection), *more):
        selection.store.warn(note)
