"""The files that a selection can be read as. Their sizes come from the widths of the values."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

import numpy as np

from formats.blocking import may_block
from formats.ntcf.arrays import Numbers
from formats.ntcf.parallel import in_order
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import ANSWERS, Selection
from formats.ntcf.rendering.lines import TSV, Lines, Style
from formats.ntcf.rendering.text import PIECE, Plan, Text
from formats.ntcf.vector import Block

FEW_ROWS = 2048
"""A piece this short costs no more to render than to measure, so it is rendered at once and kept."""


class Report(ABC):
    """A file that answers a question about a selection. Its pieces are worked out once."""

    def __init__(self, selection: Selection, question: Hashable, text_key: Hashable) -> None:
        self._selection = selection
        self._question = question
        self._text_key = text_key

    def known_size(self) -> int | None:
        plan: Plan | None = self._selection.known_answer(self._question)
        return None if plan is None else plan.size

    def size(self) -> int:
        return self._plan().size

    def open(self) -> Text:
        may_block()
        return Text(self._lines(), self._block, self._plan(), self._selection.store.cache, self._text_key)

    def _plan(self) -> Plan:
        def work() -> Plan:
            lines = self._lines()
            return Plan(len(lines.header), self._lay_out(lines))

        return self._selection.answer(self._question, work)

    @abstractmethod
    def _lines(self) -> Lines: ...

    @abstractmethod
    def _block(self, number: int) -> Block | None: ...

    @abstractmethod
    def _lay_out(self, lines: Lines) -> Numbers: ...

    def _measure(self, lines: Lines, numbers: Iterable[int]) -> Numbers:
        """The pieces of these blocks."""

        def measure(number: int) -> list[tuple[int, int, int, int]]:
            if not (block := self._block(number)):
                return []
            cuts = list(lines.cuts(block))
            if len(cuts) == 1 and cuts[0].stop <= FEW_ROWS:
                render = partial(lines.render, block, cuts[0])
                text = self._selection.store.cache.get((self._text_key, number, 0), render)
                return [(number, 0, cuts[0].stop, len(text))]
            return [(number, rows.start, rows.stop, lines.measure(block, rows)) for rows in cuts]

        pieces = np.fromiter((piece for some in in_order(measure, numbers) for piece in some), PIECE)
        pieces["end"] = np.cumsum(pieces["end"])
        return pieces


class RowsReport(Report):
    """Some columns of the selected rows. A block is a segment."""

    def __init__(self, selection: Selection, style: Style, columns: Sequence[int]) -> None:
        super().__init__(selection, (style, columns), (selection.key, style, columns))
        self._style = style
        self._columns = columns

    def _lines(self) -> Lines:
        return Lines(self._style, [self._selection.store.schema.labels[column] for column in self._columns])

    def _block(self, number: int) -> Block | None:
        return self._selection.block(number, self._columns)

    def _lay_out(self, lines: Lines) -> Numbers:
        """Goes on from the pieces of an earlier state of the file, which stay as they are."""
        store = self._selection.store
        latest: Numbers | None = ANSWERS.peek(self._text_key)
        old = np.zeros(0, PIECE) if latest is None else latest[latest["block"] < len(store.segments)]
        block, _start, _stop, end = old[-1].item() if len(old) else (-1, 0, 0, 0)
        new = self._measure(lines, self._selection.segments(block + 1))
        new["end"] += end
        pieces = np.concatenate([old, new])
        ANSWERS.put(self._text_key, pieces)
        return pieces


class CountsReport(Report):
    """Each value of a column after its count, most frequent first."""

    def __init__(self, selection: Selection, column: int) -> None:
        self._ranking = Ranking.of(selection, column)
        super().__init__(selection, ("counts", column), self._ranking.key)

    def _lines(self) -> Lines:
        return Lines(TSV, ["count", "value"])

    def _block(self, number: int) -> Block:
        return self._ranking.block(number)

    def _lay_out(self, lines: Lines) -> Numbers:
        return self._measure(lines, range(len(self._ranking.summary().parts)))
