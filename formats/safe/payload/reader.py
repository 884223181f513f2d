"""A file's plaintext, with random access."""

import hmac
from contextlib import ExitStack

from formats.blocking import may_block
from formats.errors import Damaged, LimitExceeded
from formats.safe.locks.header import Envelope
from formats.safe.locks.keyring import Keyring
from formats.safe.payload.blocks import ACCUMULATOR_SIZE, PayloadKeys, Sealed
from formats.safe.payload.layout import Layout
from formats.source import Closing, Progress

MAX_BLOCKS = 1 << 24
QUICK_BLOCKS = 64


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
    reader = checked_reader(layout, keyring.unlock(layout.header), checked_table)
    keyring.vet(layout.header, layout.salt, reader)
    return reader


def checked_reader(layout: Layout, envelope: Envelope, checked_table: bytes | None = None) -> Reader:
    """Check the commitment, and the accumulator unless this version's table is known already."""
    if layout.count > MAX_BLOCKS:
        raise LimitExceeded(f"{layout.count} blocks are over the limit of {MAX_BLOCKS}")
    keys = PayloadKeys(envelope, layout.salt)
    if not hmac.compare_digest(keys.commitment, layout.commitment):
        raise Damaged("the key commitment does not match: the payload does not belong to these LOCKs")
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
