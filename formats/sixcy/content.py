"""The bytes of one member, with random access and read-ahead."""

from bisect import bisect_right

from formats.blocking import may_block
from formats.errors import Damaged
from formats.sixcy.blocks import QUICK_SIZE, Blocks, is_quick
from formats.sixcy.codecs import Plaintext
from formats.sixcy.extents import Extent, Layout, check_slice
from formats.sixcy.header import DATA, SOLID

READ_AHEAD = 8 << 20
LONG_RUN = 8 << 20
MIN_READ_AHEAD_BLOCK = 32 << 10
SEQUENTIAL_SLACK = 2 << 20
"""The kernel's own read-ahead can arrive a little out of order."""


class Content:
    """A `Source`. A read fails only if it needs a block that is damaged or missing."""

    def __init__(self, blocks: Blocks, size: int, layout: Layout) -> None:
        self.size = size
        self._blocks = blocks
        self._extents, self._fault = layout
        self._ends = [extent.end for extent in self._extents]
        self._checked_slices: set[int] = set()
        self._passing = 0, memoryview(b"")  # the extent that a long read has reached: its start and its bytes
        # These steer read-ahead and nothing else, so threads may race on them.
        self._run_start = self._run_end = self._ahead = self._behind = 0

    def read_at(self, offset: int, length: int) -> bytes:
        return bytes(self.view_at(offset, length))

    def view_at(self, offset: int, length: int) -> bytes | memoryview:
        """As `read_at`, but what lies within one block is not copied."""
        start, passing = self._passing
        if start <= offset and offset + length <= start + len(passing):
            return passing[offset - start : offset - start + length]
        end = min(offset + length, self.size)
        number = bisect_right(self._ends, offset)
        if len(self._extents) > 1:
            self._read_ahead(number, offset, end)
            self._drop_behind(offset)
        parts = []
        while offset < end:
            if number == len(self._extents) or (extent := self._extents[number]).start > offset:
                raise Damaged(f"the data at byte {offset} is missing: {self._fault}")
            shift = extent.ref.intra_offset - extent.start
            stop = min(end, extent.end)
            block = memoryview(self._block(extent, stop - offset))
            parts.append(block[offset + shift : stop + shift])
            if offset - self._run_start > LONG_RUN and len(block) <= SEQUENTIAL_SLACK:
                self._passing = extent.start, block[extent.start + shift : extent.end + shift]
            offset, number = stop, number + 1
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _block(self, extent: Extent, wanted: int) -> Plaintext:
        header = extent.header
        if len(self._extents) == 1 and header.block_type == DATA and is_quick(header):
            return self._blocks.at_once(header, keep=wanted < self.size)
        block = self._blocks.cached(header)
        if header.block_type == SOLID and extent.start not in self._checked_slices:
            if extent.ref.intra_length > 4 * QUICK_SIZE:
                may_block()
            check_slice(extent.ref, block)
            self._checked_slices.add(extent.start)
        return block

    def _read_ahead(self, number: int, offset: int, end: int) -> None:
        """The longer a reader has gone straight on, the further ahead of it blocks are decoded."""
        if abs(offset - self._run_end) > SEQUENTIAL_SLACK:
            self._run_start, self._ahead, self._behind = offset, 0, number
        self._run_end = end
        room = self._blocks.cache.capacity // 4
        horizon = end + min(offset - self._run_start, READ_AHEAD, room)
        for ahead in range(max(self._ahead, number + 1), len(self._extents)):
            extent = self._extents[ahead]
            if extent.start >= horizon:
                break
            if MIN_READ_AHEAD_BLOCK <= extent.header.orig_size <= room:
                self._blocks.prefetch(extent.header)
            self._ahead = ahead + 1

    def _drop_behind(self, offset: int) -> None:
        """Drop the blocks that a long sequential read has passed.

        They are not read again soon, and would push everything else out of the cache.
        """
        if offset - self._run_start > LONG_RUN:
            passed = bisect_right(self._ends, offset - SEQUENTIAL_SLACK)
            for extent in self._extents[self._behind : passed]:
                self._blocks.forget(extent.header)
            self._behind = passed


def read_small(blocks: Blocks, only: Extent) -> bytes:
    """All of a small member that has one extent, with none of the state that a `Content` keeps."""
    header, ref = only.header, only.ref
    if header.block_type == DATA:
        return bytes(blocks.decode(header) if is_quick(header) else blocks.cached(header))
    block = blocks.cached(header)
    check_slice(ref, block)
    return bytes(block[ref.intra_offset : ref.intra_offset + ref.intra_length])
