"""Sealed blocks that are not saved yet, in a file with no name."""

import os
from collections.abc import Sequence

from formats.safe.aead import Bytes
from formats.safe.locks.header import Header
from formats.safe.payload.layout import least_first
from formats.source import pread_exactly
from formats.storage.pending import PendingFile
from formats.storage.syscalls import start_writeback, write_at

TABLE_GROWTH = 16


class Staging:
    """Each block lies where the aligned layout wants it, so this very file can become the next version."""

    def __init__(self, file: PendingFile, header: Header, first: int) -> None:
        self.file = file
        self.first = first
        self._header = header
        self._block_size = header.config.block_size

    def read(self, index: int, length: int) -> bytes:
        return pread_exactly(self.file.fd, self._offset(index), length)

    def write(self, index: int, ciphertexts: Sequence[Bytes]) -> None:
        """Write a run of neighbouring blocks."""
        offset, length = self._offset(index), sum(map(len, ciphertexts))
        if os.pwritev(self.file.fd, ciphertexts, offset) < length:
            write_at(self.file.fd, offset, b"".join(ciphertexts))
        if len(ciphertexts) > 1:  # let the disk work meanwhile, so that the final fsync has little left to do
            start_writeback(self.file.fd, offset, length)

    def has_room(self, count: int) -> bool:
        return least_first(self._header, count) <= self.first

    def move_to(self, file: PendingFile, count: int, staged: Sequence[int]) -> None:
        """Carry the full blocks `staged` over to a file with room for many times `count` entries.

        Growing by a factor keeps appending linear overall. The padding is a hole, and takes no space.
        """
        larger = Staging(
            file, self._header, max(self.first * TABLE_GROWTH, least_first(self._header, 2 * count))
        )
        for index in staged:
            larger.write(index, [self.read(index, self._block_size)])
        self.file.close()
        self.file, self.first = file, larger.first

    def _offset(self, index: int) -> int:
        return (self.first + index) * self._block_size
