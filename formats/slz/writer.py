"""Compresses content into blocks, several at once, and ends them with the trailer (section 6.1)."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import BinaryIO
from weakref import WeakSet

from blake3 import blake3

from formats.errors import InvalidInput, LimitExceeded
from formats.parallel import Pipeline
from formats.slz import codec
from formats.slz.header import Header
from formats.slz.layout import BLOCK_SIZE, END_OF_BLOCKS, most_blocks
from formats.slz.settings import Settings
from formats.slz.trailer import Trailer
from formats.source import Closing

PIECE_SIZE = 1 << 18
SINGLE_BLOCK_BACKLOG = 16


class Block:
    """Content on its way from the writer's thread to a worker, which starts on it at once."""

    def __init__(self, backlog: int) -> None:
        self.size = 0
        self._pieces: SimpleQueue[bytes | None] = SimpleQueue()
        self._room = threading.Semaphore(backlog)
        self._abandoned = False

    def add(self, piece: bytes) -> None:
        if not self._abandoned:
            self._room.acquire()
            self._pieces.put(piece)
        self.size += len(piece)

    def end(self) -> None:
        self._pieces.put(None)

    def abandon(self) -> None:
        """Free whichever side is waiting for the other."""
        self._abandoned = True
        self._room.release()
        self.end()

    def __iter__(self) -> Iterator[bytes]:
        while (piece := self._pieces.get()) is not None and not self._abandoned:
            self._room.release()
            yield piece


class Writer(Closing):
    """Writes what follows the header, with no seek, so `file` may be a pipe."""

    def __init__(self, file: BinaryIO, header: Header, settings: Settings) -> None:
        super().__init__()
        self._file = file
        self._header = header
        self._preset = settings.preset
        self._block_size = None if settings.single_block else settings.block_size_for(header)
        self._window = settings.window(header)
        if self._block_size:
            self._window = min(self._window, codec.window_for(header, self._block_size))
        threads = settings.threads_for(header)
        self._pipeline = Pipeline(ThreadPoolExecutor(threads, "slz-encode"), self._compress, threads)
        self._under_way: WeakSet[Block] = WeakSet()
        self._open: Block | None = None
        self._unsent = bytearray()
        self._hash = blake3()
        self._size = 0
        self._blocks = 0

    def write(self, data: bytes) -> int:
        view = memoryview(data).cast("B")
        for start in range(0, len(view), PIECE_SIZE):
            self._unsent += view[start : start + PIECE_SIZE]
            while len(self._unsent) >= PIECE_SIZE:
                self._send()
        return len(view)

    def follow(self, content: Iterable[bytes], blocks: int) -> None:
        """Count the content and the blocks that the file already has."""
        self._blocks += blocks
        for piece in content:
            self._count(piece)

    def finish(self) -> None:
        while self._unsent:
            self._send()
        if self._open:
            self._open.end()
        self._write(self._pipeline.results())
        self._file.write(END_OF_BLOCKS + bytes(Trailer.of(self._size, self._hash.digest())))

    def close(self) -> None:
        for block in list(self._under_way):
            block.abandon()
        self._pipeline.close()

    def _count(self, piece: bytes) -> None:
        self._hash.update(piece)
        self._size += len(piece)

    def _send(self) -> None:
        block = self._open or self._new_block()
        length = min(PIECE_SIZE, self._block_size - block.size) if self._block_size else PIECE_SIZE
        piece = bytes(self._unsent[:length])
        del self._unsent[:length]
        self._count(piece)
        block.add(piece)
        if block.size == self._block_size:
            block.end()
            self._open = None

    def _new_block(self) -> Block:
        self._blocks += 1
        if self._blocks > (most := most_blocks(self._header)):
            raise InvalidInput(f"this file can have {most:,} blocks at most; choose a larger block size")
        self._write(self._pipeline.results(lambda job: False))
        block = self._open = Block(backlog=self._block_size or SINGLE_BLOCK_BACKLOG)
        self._under_way.add(block)
        self._pipeline.start(block)
        return block

    def _compress(self, block: Block) -> list[bytes]:
        try:
            return list(codec.encode(block, self._header, self._window, self._preset))
        except MemoryError:
            raise LimitExceeded(
                "there is not enough memory; choose a smaller dictionary or block size"
            ) from None
        finally:
            block.abandon()

    def _write(self, blocks: Iterable[list[bytes]]) -> None:
        for packed in blocks:
            self._file.write(BLOCK_SIZE.pack(sum(map(len, packed))))
            self._file.writelines(packed)
