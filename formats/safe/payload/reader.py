"""A file's plaintext, with random access."""

import hmac
import threading
from contextlib import ExitStack

from formats.blocking import may_block
from formats.errors import Damaged, LimitExceeded
from formats.safe.aead import TAG_SIZE
from formats.safe.locks.header import Envelope
from formats.safe.locks.keyring import Keyring
from formats.safe.payload.blocks import ACCUMULATOR_SIZE, PayloadKeys, Sealed
from formats.safe.payload.layout import Layout
from formats.source import Closing, Progress

MAX_BLOCKS = 1 << 24
QUICK_BLOCKS = 64
LONGEST_RUN = 1 << 20
"""The most that the kernel asks for at a time."""


class _Scratch(threading.local):
    """Room for the ciphertext of a run of blocks, with each block's tag behind it."""

    def __init__(self) -> None:
        self._shape = 0, 0
        self._views: tuple[list[memoryview], list[memoryview]] = [], []

    def for_run(self, block_size: int, count: int) -> tuple[list[memoryview], list[memoryview]]:
        """The blocks with their tags, and without."""
        if self._shape != (block_size, count):
            sealed = [memoryview(bytearray(block_size + TAG_SIZE)) for _ in range(count)]
            self._shape, self._views = (block_size, count), (sealed, [one[:block_size] for one in sealed])
        return self._views


_scratch = _Scratch()


class Reader(Closing):
    """A `Source` of the plaintext.

    The nonces and tags are checked against the accumulator once and then kept, so a block that is
    later swapped for an older version of itself fails like any other damage.
    """

    def __init__(self, layout: Layout, keys: PayloadKeys, table: bytes) -> None:
        self.layout = layout
        self.keys = keys
        self.table = table
        self.size = layout.size
        self.is_remote = layout.is_remote
        self._latest = (-1, b"")

    def own(self, resources: ExitStack) -> None:
        self._resources.push(resources)

    def read_at(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        if end <= offset:
            return b""
        block_size = self.layout.config.block_size
        first, skip = divmod(offset, block_size)
        if skip + end - offset <= block_size:
            return self.block(first)[skip : skip + end - offset]
        blocks = [self.block(index) for index in range(first, -(-end // block_size))]
        return b"".join(blocks)[skip : skip + end - offset]

    def view_at(self, offset: int, length: int) -> bytes | memoryview:
        """As `read_at`, but a run of blocks is read at once, and decrypted into one buffer."""
        block_size, end = self.layout.config.block_size, offset + length
        first, stop = offset // block_size, -(-end // block_size)
        if stop - first < 2 or stop >= self.layout.count or length > LONGEST_RUN:
            return self.read_at(offset, length)
        latest = self._latest
        start = first + (latest[0] == first)  # the last read may have ended inside the first block
        sealed, ciphertexts = _scratch.for_run(block_size, stop - start)
        if not self.layout.read_blocks_into(start, ciphertexts):
            return self.read_at(offset, length)
        run = memoryview(bytearray((stop - first) * block_size))
        if start != first:
            run[:block_size] = latest[1]
        for index, block in enumerate(sealed, start):
            plaintext = run[(index - first) * block_size : (index - first + 1) * block_size]
            self.keys.open_into(index, self.entry(index), block, plaintext)
        if end % block_size:
            self._latest = stop - 1, bytes(plaintext)
        return run[offset % block_size : end - first * block_size]

    def verify(self, progress: Progress | None = None) -> None:
        for index in range(self.layout.count):
            length = len(self.block(index))
            if progress:
                progress(length)

    def block(self, index: int) -> bytes:
        latest = self._latest
        if latest[0] != index:
            plaintext = self.keys.open(index, self.sealed(index), is_final=index == self.layout.count - 1)
            self._latest = latest = (index, plaintext)
        return latest[1]

    def sealed(self, index: int) -> Sealed:
        return Sealed(self.entry(index), self.layout.read_ciphertext(index))

    def entry(self, index: int) -> bytes:
        size = self.layout.config.entry_size
        return self.table[index * size : (index + 1) * size]


def unlocked_reader(layout: Layout, keyring: Keyring, checked_table: bytes | None = None) -> Reader:
    reader = checked_reader(layout, keyring.unlock_payload(layout.header, layout.salt), checked_table)
    keyring.vet(layout.header, layout.salt, reader)
    return reader


def checked_reader(layout: Layout, envelope: Envelope, checked_table: bytes | None = None) -> Reader:
    """Check the commitment, and the accumulator unless this version's table is known already."""
    if layout.count > MAX_BLOCKS:
        raise LimitExceeded(f"{layout.count} blocks are over the limit of {MAX_BLOCKS}")
    keys = PayloadKeys(envelope, layout.salt)
    if not hmac.compare_digest(keys.commitment, layout.commitment):
        raise Damaged("the key commitment does not match: the content is another file's, or is damaged")
    if checked_table:
        return Reader(layout, keys, checked_table)
    if layout.count > QUICK_BLOCKS:
        may_block()
    reader = Reader(layout, keys, layout.read_table())
    accumulator = 0
    for index in range(layout.count):
        accumulator ^= keys.contribution(index, reader.entry(index))
    if not hmac.compare_digest(accumulator.to_bytes(ACCUMULATOR_SIZE), layout.accumulator):
        raise Damaged("the accumulator does not match: a block was replaced, added or removed")
    if not layout.block_length(layout.count - 1):  # no read reaches an empty block, and it may be a cut one
        reader.block(layout.count - 1)
    return reader
