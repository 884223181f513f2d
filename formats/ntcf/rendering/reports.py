"""The files that a selection can be read as. Their sizes come from the widths of the values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain

import numpy as np

from formats.blocking import may_block
from formats.ntcf.arrays import Numbers
from formats.ntcf.parallel import in_order_if_slow
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import ANSWERS, Selection
from formats.ntcf.query.totals import Pages
from formats.ntcf.rendering.lines import PIECE_SIZE, TSV, Lines, Style
from formats.ntcf.rendering.text import PIECE, Blocks, Plan, Text
from formats.ntcf.store import Store
from formats.ntcf.vector import Block, lightened, rows_in

FEW_ROWS = 2048
"""A piece this short costs no more to render than to measure, so it is rendered at once and kept."""

Piece = tuple[int, int, int, int]
"""A block's number, the start and stop of some rows in it, and the length of their text."""


@dataclass(frozen=True, slots=True)
class _Short:
    """A block of few rows, which waits to be rendered with others."""

    block: Block
    weight: int


Measured = list[tuple[int, int, int]] | _Short
"""A block's pieces, without its number, unless it is short."""


def _measured(lines: Lines, block: Block | None) -> Measured:
    if not (block and rows_in(block)):
        return []
    if rows_in(block) <= FEW_ROWS and (weight := lines.weight(light := lightened(block))) <= PIECE_SIZE:
        return _Short(light, weight)
    return [(rows.start, rows.stop, lines.measure(block, rows)) for rows in lines.cuts(block)]


def _measured_in(lines: Lines, columns: Sequence[int], selection: Selection, segment: int) -> list[Measured]:
    return [_measured(lines, selection.block(segment, columns))]


def _end_to_end(lists: Iterable[list[Measured]]) -> list[Measured]:
    return list(chain.from_iterable(lists))


class Report(ABC):
    """A file that answers a question about a selection. Its pieces are worked out once."""

    def __init__(self, selection: Selection, question: Hashable, text_key: Hashable) -> None:
        self.selection = selection
        self._question = question
        self._text_key = text_key

    def known_size(self) -> int | None:
        plan: Plan | None = self.selection.known_answer(self._question)
        return None if plan is None else plan.size

    def size(self) -> int:
        return self._plan().size

    def open(self) -> Text:
        may_block()
        return Text(self._lines(), self._blocks(), self._plan(), self.selection.store.cache, self._text_key)

    def _plan(self) -> Plan:
        def work() -> Plan:
            lines = self._lines()
            return Plan(len(lines.header), self._lay_out(lines))

        return self.selection.answer(self._question, work)

    @abstractmethod
    def _lines(self) -> Lines: ...

    @abstractmethod
    def _blocks(self) -> Blocks:
        """Whoever has the result keeps in memory what the blocks are made of."""

    @abstractmethod
    def _lay_out(self, lines: Lines) -> Numbers: ...

    def _pieces(self, lines: Lines, blocks: Iterable[tuple[int, Measured]]) -> Numbers:
        """The pieces of these blocks, which come with their numbers."""

        def all_pieces() -> Iterator[Piece]:
            waiting: dict[int, Block] = {}
            weight = 0
            for number, found in blocks:
                if not isinstance(found, _Short):
                    yield from ((number, *piece) for piece in found)
                    continue
                waiting[number] = found.block
                if (weight := weight + found.weight) > PIECE_SIZE:
                    yield from self._render_and_keep(lines, waiting)
                    waiting, weight = {}, 0
            if waiting:
                yield from self._render_and_keep(lines, waiting)

        pieces = np.sort(np.fromiter(all_pieces(), PIECE), order=("block", "start"))
        pieces["end"] = np.cumsum(pieces["end"])
        return pieces

    def _measure(self, lines: Lines, blocks: Blocks, numbers: Sequence[int]) -> Numbers:
        measured = in_order_if_slow(lambda number: _measured(lines, blocks(number)), numbers)
        return self._pieces(lines, zip(numbers, measured, strict=True))

    def _render_and_keep(self, lines: Lines, shorts: dict[int, Block]) -> Iterator[Piece]:
        for number, text in zip(shorts, lines.render_each(list(shorts.values())), strict=True):
            self.selection.store.cache.put((self._text_key, number, 0), text)
            yield number, 0, rows_in(shorts[number]), len(text)


class RowsReport(Report):
    """Some columns of the selected rows. A block is a segment."""

    def __init__(self, selection: Selection, style: Style, columns: Sequence[int]) -> None:
        super().__init__(selection, (style, columns), (selection.key, style, columns))
        self._style = style
        self._columns = columns

    def on(self, store: Store) -> "RowsReport":
        """The same report on a later state of the table."""
        return RowsReport(Selection(store, self.selection.condition), self._style, self._columns)

    def _lines(self) -> Lines:
        return Lines(self._style, [self.selection.store.schema.labels[column] for column in self._columns])

    def _blocks(self) -> Blocks:
        return partial(self.selection.block, columns=self._columns)

    def _lay_out(self, lines: Lines) -> Numbers:
        """Goes on from the pieces of an earlier state of the file, which stay as they are."""
        store = self.selection.store
        latest: Numbers | None = ANSWERS.peek(self._text_key)
        old = np.zeros(0, PIECE) if latest is None else latest[latest["block"] < len(store.segments)]
        block, _start, _stop, end = old[-1].item() if len(old) else (-1, 0, 0, 0)
        if block < 0:
            lists = self.selection.each(partial(_measured_in, lines, self._columns), _end_to_end)
            new = self._pieces(lines, zip(self.selection.segments(), chain.from_iterable(lists), strict=True))
        else:
            new = self._measure(lines, self._blocks(), self.selection.segments(block + 1))
        new["end"] += end
        pieces = np.concatenate([old, new])
        ANSWERS.put(self._text_key, pieces)
        return pieces


class CountsReport(Report):
    """Each value of a column after its count, most frequent first."""

    def __init__(self, selection: Selection, column: int) -> None:
        self._ranking = Ranking(selection, column)
        super().__init__(selection, ("counts", column), self._ranking.key)

    def _lines(self) -> Lines:
        return Lines(TSV, ["count", "value"])

    def _blocks(self) -> Blocks:
        return self._ranking.block

    def _lay_out(self, lines: Lines) -> Numbers:
        return self._measure(lines, self._blocks(), range(len(self._ranking.summary().parts)))


class TotalsReport(Report):
    """A total, a tab and a value or a time on each line."""

    def __init__(self, selection: Selection, question: Hashable, work_out: Callable[[], Pages]) -> None:
        super().__init__(selection, question, (selection.key_of(question), "text"))
        self._work_out = work_out

    def _lines(self) -> Lines:
        return Lines(TSV, ["total", "value"])

    def _blocks(self) -> Blocks:
        pages = cache(self._work_out)
        return lambda number: pages().block(number)

    def _lay_out(self, lines: Lines) -> Numbers:
        pages = self._work_out()
        return self._measure(lines, pages.block, range(pages.count))
