"""Where the parts of a file lie (sections 2 and 4). Nothing here decodes."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from formats.errors import Damaged, LimitExceeded, Unsupported
from formats.slz.header import HEAD_SIZE, Header, readings, refuse_later_format
from formats.slz.trailer import TRAILER, Trailer
from formats.source import Source, is_remote

BLOCK_SIZE = struct.Struct("<Q")
END_OF_BLOCKS = BLOCK_SIZE.pack(0)
TAIL_SIZE = len(END_OF_BLOCKS) + TRAILER.size

MAX_BLOCKS = 1 << 20
MAX_RATIO = 8192
"""LZMA cannot do better than about 7,090 to 1."""

SPAN_SIZE = 1 << 20
SCAN_SIZE = 4096
SHORT_HOP = 2 << 20
"""On a distant server, to read through a smaller block is quicker than a round trip to its end."""


def most_blocks(header: Header) -> int:
    """Each block resets a table that doubles with every literal bit, so wide settings allow fewer."""
    return MAX_BLOCKS >> max(0, header.lc + header.lp - 4)


@dataclass(frozen=True, slots=True)
class Span:
    """Neighbouring blocks that are decoded as one job: a large block, or about `SPAN_SIZE` of small ones."""

    start: int
    end: int
    blocks: int


class Layout:
    """The header and the trailer, at the cost of two small reads."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._head = source.read_at(0, HEAD_SIZE)
        with self._naming_later_formats():
            self.headers = readings(self._head)
            self.start = len(bytes(self.headers[0]))
            self.end = source.size - TAIL_SIZE
            tail = source.read_at(self.end, TAIL_SIZE) if self.end >= self.start else b""
            if not tail.startswith(END_OF_BLOCKS):
                raise Damaged("the file does not end in a trailer: it is cut short, or has bytes added")
            self.trailer = Trailer(*TRAILER.unpack_from(tail, len(END_OF_BLOCKS)))
            self.size = self.trailer.size
            if self.size > (self.end - self.start) * MAX_RATIO:
                raise Damaged(f"the trailer declares {self.size:,} bytes, more than the blocks can hold")

    def blocks(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Where the LZMA stream of each block between two block boundaries starts and ends."""
        scanned, scanned_at = b"", start
        while start < end:
            if start + BLOCK_SIZE.size > scanned_at + len(scanned):
                scanned, scanned_at = self.source.read_at(start, SCAN_SIZE), start
            (size,) = BLOCK_SIZE.unpack_from(scanned, start - scanned_at)
            if size == 0:
                raise Damaged(f"the blocks end early, at byte {start:,}; were two .slz files joined?")
            stream = start + BLOCK_SIZE.size
            if stream + size > end:
                raise Damaged(f"the block at byte {start:,} runs past the end; is the file cut short?")
            start = stream + size
            yield stream, start

    def spans(self) -> list[Span]:
        """Follow the whole chain of blocks. No block's decoded size is stored, so spans go by the average."""
        least = SPAN_SIZE * (self.end - self.start) // max(self.size, SPAN_SIZE)
        most = min(map(most_blocks, self.headers))
        spans = []
        start, counted = self.start, 0
        with self._naming_later_formats():
            for count, (stream, end) in enumerate(self.blocks(self.start, self.end), 1):
                if count > most:
                    raise LimitExceeded(f"the file has more than the limit of {most:,} blocks")
                if end - stream < SHORT_HOP and is_remote(self.source):
                    self.source.read_at(stream, end - stream)
                if end - start >= least or end == self.end:
                    spans.append(Span(start, end, count - counted))
                    start, counted = end, count
        return spans

    @contextmanager
    def _naming_later_formats(self) -> Iterator[None]:
        try:
            yield
        except (Damaged, Unsupported):
            refuse_later_format(self._head)
            raise
