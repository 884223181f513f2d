"""The files of a table or a view."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from formats import BytesSource, Source
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering.reports import Report, RowsReport
from sixfs.tree.views.content import File


class ReportFile(File):
    def __init__(self, report: Report) -> None:
        self._report = report
        self.grows = isinstance(report, RowsReport)

    def size(self) -> int:
        return self._report.size()

    def known_size(self) -> int | None:
        return self._report.known_size()

    def open(self) -> Source:
        return self._report.open()


@dataclass(frozen=True)
class Count(File):
    selection: Selection

    def size(self) -> int:
        return self.open().size

    def known_size(self) -> int | None:
        count = self.selection.known_count()
        return None if count is None else len(str(count)) + 1

    def open(self) -> Source:
        return BytesSource(b"%d\n" % self.selection.count())


@dataclass(frozen=True)
class Note(File):
    """A short text, written when it is first needed."""

    selection: Selection
    question: Hashable
    write: Callable[[], str]

    def size(self) -> int:
        return self.open().size

    def known_size(self) -> int | None:
        text: bytes | None = self.selection.known_answer(self.question)
        return None if text is None else len(text)

    def open(self) -> Source:
        return BytesSource(self.selection.answer(self.question, lambda: self.write().encode()))
