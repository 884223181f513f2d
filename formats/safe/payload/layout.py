"""Where the parts of a payload lie: the linear and the aligned layout (section 6.4). No key is needed."""

import os
import struct
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping

from formats.errors import Damaged
from formats.safe.aead import TAG_SIZE, Bytes
from formats.safe.locks.header import Header, read_header
from formats.safe.locks.steps import OlderVersion
from formats.safe.payload.armor import Armored, Wrapping
from formats.safe.payload.blocks import ACCUMULATOR_SIZE, Sealed
from formats.source import FileSource, Source, is_remote, read_exact

LINEAR_START = struct.Struct("32s32s32s")  # salt, commitment, accumulator
ALIGNED_START = struct.Struct(">32s32sII")  # salt, commitment, N, D

Patch = tuple[int, Bytes]
"""An offset in the file, and the bytes to write there."""


class Layout:
    """A file's structure, checked against its size."""

    salt: bytes
    commitment: bytes
    accumulator: bytes
    count: int
    size: int
    """The size of the plaintext."""
    wrapping = Wrapping()

    def __init__(self, source: Source, header: Header) -> None:
        self.is_remote = is_remote(source)
        self.header = header
        self.config = header.config

    @property
    def fingerprint(self) -> tuple[bytes, bytes, bytes, int]:
        """The same only for the same version of a file, since the accumulator covers every tag."""
        return self.header.text, self.commitment, self.accumulator, self.size

    def block_length(self, index: int) -> int:
        return min(self.config.block_size, self.size - index * self.config.block_size)

    @abstractmethod
    def read_table(self) -> bytes:
        """Every block's entry."""

    @abstractmethod
    def read_ciphertext(self, index: int) -> bytes: ...

    def read_blocks_into(self, first: int, buffers: list[memoryview]) -> bool:
        """Fill each buffer with a whole block's ciphertext, if one system call can. Return whether it did."""
        return False

    @abstractmethod
    def can_patch(self, count: int) -> bool:
        """Whether a version with `count` blocks can be written over this one, with no block moving."""

    @abstractmethod
    def file_size(self, size: int) -> int: ...

    @abstractmethod
    def block_patches(self, index: int, block: Sealed) -> Iterator[Patch]: ...

    @abstractmethod
    def summary_patches(
        self, count: int, entries: Mapping[int, bytes], accumulator: bytes
    ) -> Iterator[Patch]:
        """Yield the patches for everything but the blocks.

        `entries` are the table entries that changed. No two patches overlap.
        """

    @abstractmethod
    def landmarks(self, count: int) -> list[tuple[int, int]]:
        """Return the ranges that tell this version and the next, of `count` blocks, from any other.

        The journal keeps their old bytes, and so can tell whether it still belongs to the file.
        """


class Linear(Layout):
    def __init__(self, source: Source, header: Header) -> None:
        super().__init__(source, header)
        self._payload, self._start = source, len(header.text)
        if self.config.data_encoding == "armored":
            self._payload = armored = Armored(source, self._start)
            self._start, self.wrapping = 0, armored.wrapping
        start = read_exact(self._payload, self._start, LINEAR_START.size, "the start of the payload")
        self.salt, self.commitment, self.accumulator = LINEAR_START.unpack(start)
        entry_size = self.config.entry_size
        self._stride = self.config.block_size + entry_size
        stored = self._payload.size - self._start - LINEAR_START.size
        self.count = -(-stored // self._stride)
        if not stored or 0 < stored % self._stride < entry_size:
            raise Damaged("the last block is cut short")
        self.size = stored - self.count * entry_size

    def read_table(self) -> bytes:
        nonce_size = self.config.entry_size - TAG_SIZE
        table = bytearray(self._payload.read_at(self._offset(0), nonce_size))
        for index in range(self.count):  # a tag and the next block's nonce lie side by side
            tag_offset = self._offset(index) + nonce_size + self.block_length(index)
            table += self._payload.read_at(tag_offset, self.config.entry_size)
        return bytes(table)

    def read_ciphertext(self, index: int) -> bytes:
        return self._payload.read_at(
            self._offset(index) + self.config.entry_size - TAG_SIZE, self.block_length(index)
        )

    def can_patch(self, count: int) -> bool:
        return self.config.data_encoding != "armored"

    def file_size(self, size: int) -> int:
        return self._offset(0) + size + self.config.blocks_for(size) * self.config.entry_size

    def block_patches(self, index: int, block: Sealed) -> Iterator[Patch]:
        yield self._offset(index), _joined(block)

    def summary_patches(
        self, count: int, entries: Mapping[int, bytes], accumulator: bytes
    ) -> Iterator[Patch]:
        yield self._offset(0) - ACCUMULATOR_SIZE, accumulator

    def landmarks(self, count: int) -> list[tuple[int, int]]:
        return [(self._start, LINEAR_START.size)]

    def _offset(self, index: int) -> int:
        return self._start + LINEAR_START.size + index * self._stride


class Aligned(Layout):
    first: int
    """D: where the blocks start, counted in blocks."""

    def __init__(self, source: Source, header: Header) -> None:
        super().__init__(source, header)
        self._source = source
        start = read_exact(source, len(header.text), ALIGNED_START.size, "the start of the payload")
        self.salt, self.commitment, self.count, self.first = ALIGNED_START.unpack(start)
        if not self.count:
            raise Damaged("the block count is 0")
        if not self.can_patch(self.count):
            raise Damaged("the block table overlaps the blocks")
        self.size = source.size - self.first * self.config.block_size
        if self.block_length(self.count - 1) < 0:
            raise Damaged(f"the file is too short for its {self.count} blocks")
        if self.size > self.count * self.config.block_size:
            raise Damaged("there are bytes after the last block")
        self.accumulator = source.read_at(entry_offset(header, self.count), ACCUMULATOR_SIZE)

    def read_table(self) -> bytes:
        return self._source.read_at(entry_offset(self.header, 0), self.count * self.config.entry_size)

    def read_ciphertext(self, index: int) -> bytes:
        return self._source.read_at((self.first + index) * self.config.block_size, self.block_length(index))

    def read_blocks_into(self, first: int, buffers: list[memoryview]) -> bool:
        source, block_size = self._source, self.config.block_size
        return isinstance(source, FileSource) and len(buffers) * block_size == os.preadv(
            source.fd, buffers, (self.first + first) * block_size
        )

    def can_patch(self, count: int) -> bool:
        return least_first(self.header, count) <= self.first

    def file_size(self, size: int) -> int:
        return self.first * self.config.block_size + size

    def block_patches(self, index: int, block: Sealed) -> Iterator[Patch]:
        yield (self.first + index) * self.config.block_size, block.ciphertext

    def summary_patches(
        self, count: int, entries: Mapping[int, bytes], accumulator: bytes
    ) -> Iterator[Patch]:
        if count != self.count:
            yield len(self.header.text), ALIGNED_START.pack(self.salt, self.commitment, count, self.first)
        for index, entry in entries.items():
            yield entry_offset(self.header, index), entry
        vacated = max(self.count - count, 0) * self.config.entry_size  # becomes padding, which is zeros
        yield entry_offset(self.header, count), accumulator + bytes(vacated)

    def landmarks(self, count: int) -> list[tuple[int, int]]:
        accumulators = [(entry_offset(self.header, n), ACCUMULATOR_SIZE) for n in sorted({self.count, count})]
        return [(len(self.header.text), ALIGNED_START.size), *accumulators]


def read_layout(source: Source, known: Header | None = None) -> Layout:
    header = known or read_header(source)
    try:
        return Aligned(source, header) if header.config.is_aligned else Linear(source, header)
    except Damaged:
        if isinstance(first := header.locks[0], OlderVersion):  # its payload is laid out otherwise
            raise OlderVersion(*first.args) from None
        raise


def entry_offset(header: Header, index: int) -> int:
    """Return where a block's entry lies in the aligned layout. The accumulator follows the last entry."""
    return len(header.text) + ALIGNED_START.size + index * header.config.entry_size


def least_first(header: Header, count: int) -> int:
    """The smallest D that leaves room for `count` entries."""
    return -(-(entry_offset(header, count) + ACCUMULATOR_SIZE) // header.config.block_size)


def linear_payload(
    salt: bytes, commitment: bytes, accumulator: bytes, blocks: Iterable[Sealed]
) -> Iterator[bytes]:
    yield LINEAR_START.pack(salt, commitment, accumulator)
    yield from map(_joined, blocks)


def _joined(block: Sealed) -> bytes:
    return b"".join((block.entry[:-TAG_SIZE], block.ciphertext, block.entry[-TAG_SIZE:]))
