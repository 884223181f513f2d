"""Makes columns of pairs of a name and a value, as JSON and logfmt have them."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from formats.ntcf.logs.fields import MAX_CELLS, Fields, Parser
from formats.ntcf.logs.report import LineNumbers
from formats.ntcf.logs.text import Text

Integers = NDArray[np.int64]


class Names:
    """Numbers the names of a block's keys."""

    def __init__(self, parser: Parser, line_of_key: Integers) -> None:
        self._parser = parser
        self._line_of_key = line_of_key
        self._ids: dict[str, int] = {}
        self.names: list[str] = []

    def id_of(self, name: str, key: int) -> int:
        if name not in self._ids:
            self._parser.check_names(len(self.names) + 1, len(name), self._line_of_key[key])
            self._ids[name] = len(self.names)
            self.names.append(name)
        return self._ids[name]

    def fields(
        self, lines: LineNumbers, rows: Integers, ids: Integers, keys: Integers, values: Text
    ) -> Iterator[Fields]:
        """Each value has a row, the id of its name, and the position of its key among all the keys."""
        ids = self._without_repeats(ids, rows, keys)
        used = pc.unique(ids).to_pylist()  # in order of appearance
        step = max(1, MAX_CELLS // max(1, len(self.names)))
        for start in range(0, len(lines), step):
            numbers = lines[start : start + step]
            first, end = np.searchsorted(rows, [start, start + step])
            cells = np.full((len(self.names), len(numbers)), -1, np.int32)
            cells[ids[first:end], rows[first:end] - start] = np.arange(first, end)
            columns = {self.names[i]: values.take(pa.array(cells[i], mask=cells[i] < 0)) for i in used}
            yield Fields(self._parser.log, numbers, columns)

    def _without_repeats(self, ids: Integers, rows: Integers, keys: Integers) -> Integers:
        """A name that comes again in one line gets a number, so that neither value is lost."""
        while True:
            cells = rows * len(self.names) + ids
            order = np.argsort(cells, kind="stable")
            fresh = np.diff(cells[order], prepend=-1) != 0
            if fresh.all():
                return ids
            places = np.arange(len(ids))
            counts = places - np.maximum.accumulate(places * fresh) + 1
            repeats = order[~fresh]
            pairs, firsts, which = np.unique(counts[~fresh] << 32 | ids[repeats], True, True)
            found = [
                self.id_of(f"{self.names[pair & 0xFFFFFFFF]}_{pair >> 32}", keys[repeats[first]])
                for pair, first in zip(pairs, firsts, strict=True)
            ]
            ids[repeats] = np.array(found)[which]


def first_places(codes: Integers) -> Integers:
    """Where each code of a dictionary first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
