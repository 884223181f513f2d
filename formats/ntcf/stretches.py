"""Reads chunks that lie together in one go, which spares a server requests, and a disk calls."""

from collections.abc import Iterable

from formats.ntcf.footer import ChunkEntry
from formats.source import Source

LONGEST_STRETCH = 4 << 20
LONGEST_GAP = 64 << 10
"""Only a chunk's own index is read along, and only up to this size."""


class Stretches:
    """A `Source` for one thread, which is going to read these chunks. It holds one stretch at a time."""

    def __init__(self, source: Source, chunks: Iterable[ChunkEntry]) -> None:
        self.size = source.size
        self._source = source
        self._stretches: dict[int, list[int]] = {}  # by a chunk's offset: the start and the stop
        self._start, self._data = 0, b""
        stretch, gap = [0, 0], -1
        for chunk in sorted(chunk for chunk in chunks if chunk.length):
            stop = chunk.offset + chunk.length
            if chunk.offset - stretch[1] > gap or stop - stretch[0] > LONGEST_STRETCH:
                stretch = [chunk.offset, stop]
            self._stretches[chunk.offset], stretch[1] = stretch, stop
            gap = min(chunk.index_length, LONGEST_GAP)

    def read_at(self, offset: int, length: int) -> bytes:
        if not self._start <= offset <= self._start + len(self._data) - length:
            stop = self._stretches[offset][1] if offset in self._stretches else 0
            self._start, self._data = offset, self._source.read_at(offset, max(stop - offset, length))
        return self._data[offset - self._start : offset - self._start + length]
