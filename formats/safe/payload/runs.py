"""Long reads: several blocks are read with one system call, and decrypted side by side into one buffer."""

import threading
from contextlib import suppress

from formats.errors import Damaged
from formats.safe.aead import TAG_SIZE, Bytes
from formats.safe.payload.layout import Aligned
from formats.safe.payload.reader import Reader

RUN_SIZE = 128 << 10
"""What the kernel asks for at a time. A longer run is no quicker."""
_SCRATCH_SIZE = 2 * RUN_SIZE


class _Scratch(threading.local):
    """Room for a run's ciphertext, with each block's tag behind it."""

    def __init__(self) -> None:
        self.view = memoryview(bytearray(_SCRATCH_SIZE))


_scratch = _Scratch()


class RunReader:
    """Decrypts ahead of a program that reads straight on, and answers with views, not copies.

    Not thread-safe. A buffer is never used twice, so a view stays true.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._start, self._run = 0, memoryview(b"")
        self._next_offset = self._straight = 0

    def read_at(self, offset: int, length: int) -> Bytes:
        end = min(offset + length, self._reader.size)
        self._straight = self._straight + length if abs(offset - self._next_offset) <= RUN_SIZE else 0
        self._next_offset = end
        run_end = self._start + len(self._run)
        if self._start <= offset < run_end < end:  # a read across two runs
            return bytes(self._run[offset - self._start :]) + self.read_at(run_end, end - run_end)
        if not self._start <= offset < run_end and 0 < end - offset <= RUN_SIZE < self._straight:
            with suppress(Damaged):  # which only the reads that need that block may meet
                self._decrypt_from(offset // self._reader.layout.config.block_size)
        if self._start <= offset and end <= self._start + len(self._run):
            return self._run[offset - self._start : end - self._start]
        return self._reader.read_at(offset, length)

    def _decrypt_from(self, first: int) -> None:
        reader, layout = self._reader, self._reader.layout
        if not isinstance(layout, Aligned):
            return
        block_size, scratch = layout.config.block_size, _scratch.view
        count, stride = min(RUN_SIZE // block_size, layout.count - 1 - first), block_size + TAG_SIZE
        sealed = [scratch[number * stride : (number + 1) * stride] for number in range(count)]
        if not sealed or not layout.read_blocks_into(first, [block[:block_size] for block in sealed]):
            return
        run = memoryview(bytearray(count * block_size))
        for number, block in enumerate(sealed):
            plaintext = run[number * block_size : (number + 1) * block_size]
            reader.keys.open_into(first + number, reader.entry(first + number), block, plaintext)
        self._start, self._run = first * block_size, run
