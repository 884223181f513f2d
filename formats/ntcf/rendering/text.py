"""Lines as a file: an exact size, and any offset read by rendering only the piece that holds it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from formats.cache import Cache
from formats.errors import Damaged
from formats.ntcf.arrays import Numbers
from formats.ntcf.parallel import THREADS
from formats.ntcf.rendering.lines import Lines
from formats.ntcf.vector import Block

PIECE = np.dtype([("block", np.int64), ("start", np.int64), ("stop", np.int64), ("end", np.int64)])
"""Some rows of a block, and the offset after their text, not counting the header."""

STREAMING = 1 << 20
"""After this many bytes in a row, a reader is taken to be going through the file."""

Blocks = Callable[[int], Block | None]


@dataclass(frozen=True, slots=True)
class Plan:
    header_size: int
    pieces: Numbers

    @property
    def size(self) -> int:
        return self.header_size + (int(self.pieces["end"][-1]) if len(self.pieces) else 0)

    @property
    def nbytes(self) -> int:
        return self.pieces.nbytes


class Text:
    """A `Source`. It follows where it is read, so each reader should have its own.

    The text of a piece is cached under `(key, block, start)`.
    """

    def __init__(self, lines: Lines, blocks: Blocks, plan: Plan, cache: Cache, key: Hashable) -> None:
        self._lines = lines
        self._blocks = blocks
        self._pieces = plan.pieces
        self._cache = cache
        self._key = key
        self._ends = plan.pieces["end"] + plan.header_size
        self._run = (0, 0)  # the start and end of the reads that came roughly in order
        self._current = -1
        self.size = plan.size

    def read_at(self, offset: int, length: int) -> bytes:
        stop = min(offset + length, self.size)
        parts: list[bytes | memoryview] = [self._lines.header[offset:stop]]
        position = max(offset, len(self._lines.header))
        while position < stop:
            number = int(self._ends.searchsorted(position, "right"))
            self._follow(position, stop, number)
            text = self._cache.get(self._piece_key(number), partial(self._render, number))
            start = int(self._ends[number]) - len(text)
            parts.append(text.data[position - start : stop - start])
            position = start + len(text)
        return b"".join(parts)

    def _follow(self, position: int, stop: int, number: int) -> None:
        """Render ahead of a reader that streams. Drop what it has passed, which would push out columns."""
        start, end = self._run
        self._run = (start, max(end, stop)) if abs(position - end) <= STREAMING else (position, stop)
        if position - self._run[0] < STREAMING or number <= self._current:
            return
        self._current = number
        room = self._cache.capacity // 4
        for ahead in range(number + 1, min(number + 1 + THREADS, len(self._pieces))):
            if self._ends[ahead] - self._ends[number] <= room:
                self._cache.prefetch(self._piece_key(ahead), partial(self._render, ahead))
        if number >= 2 and self.size > room:
            self._cache.discard(self._piece_key(number - 2))

    def _piece_key(self, number: int) -> Hashable:
        block, start, _stop, _end = self._pieces[number].item()
        return (self._key, block, start)

    def _render(self, number: int) -> Numbers:
        block_number, start, stop, end = self._pieces[number].item()
        block = self._blocks(block_number)
        if block and len(block[0]) >= stop:
            text = self._lines.render(block, slice(start, stop))
            if len(text) == end - (self._pieces["end"][number - 1] if number else 0):
                return text
        raise Damaged("the rows are not those that were measured: the file has changed, or an index is wrong")
