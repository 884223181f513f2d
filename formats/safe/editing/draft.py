"""The next version of a file: unsaved changes over the saved blocks, in bounded memory."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, groupby

from formats.drafts import BlockDraft
from formats.errors import Damaged
from formats.safe.aead import Bytes
from formats.safe.editing.staging import Staging
from formats.safe.locks.header import Envelope
from formats.safe.payload.armor import Wrapping, armored
from formats.safe.payload.blocks import ACCUMULATOR_SIZE, PayloadKeys, Sealed
from formats.safe.payload.layout import ALIGNED_START, Aligned, Patch, least_first, linear_payload
from formats.safe.payload.reader import Reader
from formats.storage.pending import PendingFile
from formats.storage.syscalls import write_at

MEMORY_LIMIT = 2 << 20

# Where a block's content is, unless it is in `_plain`.
ZEROS, SAVED, STAGED = range(3)


class Draft(BlockDraft):
    """Changed blocks wait in memory as plaintext; past a limit they are sealed and moved to `Staging`.

    A block that is written again with the content it had counts as unchanged, and keeps its ciphertext.
    """

    def __init__(self, keys: PayloadKeys, base: Reader | None, new_file: Callable[[], PendingFile]) -> None:
        super().__init__(base.size if base else 0, keys.config.block_size)
        self.keys = keys
        self.base = base
        self._config = keys.config
        self._new_file = new_file
        self._places = bytearray([SAVED]) * (base.layout.count if base else 0)
        self._table = bytearray(base.table if base else b"")
        self._staging: Staging | None = None
        self._linear: PendingFile | None = None
        self._ends: dict[int, Sealed] = {}  # what `settle` sealed, and kept in memory
        self._prepare_for(self.size)

    @property
    def count(self) -> int:
        return self._config.blocks_for(self.size)

    def close(self) -> None:
        if self._staging:
            self._staging.file.close()
        if self._linear:
            self._linear.close()

    def would_copy(self, size: int) -> bool:
        """Whether growing to `size` could move all that is staged. Any other write is brief."""
        count = self._config.blocks_for(size)
        return self._config.is_aligned and self._staging is not None and not self._staging.has_room(count)

    def settle(self) -> list[int]:
        """Seal all that has changed, and return those blocks' indexes. More changes may follow."""
        last = self.count - 1
        self._extend(self.count)
        old_last = self.base.layout.count - 1 if self.base else last
        for index in {last, min(last, old_last)}:  # is_final may have changed
            self._plain[index] = self.block(index)
        for index in self._indexes(ZEROS):
            self._plain.setdefault(index, b"")
            self._spill_if_full()
        self._ends = dict(self._seal_plain())
        return sorted({*self._ends, *self._indexes(STAGED)})

    def sealed(self, index: int) -> Sealed:
        """Return a block as it will be stored.

        This and the methods below need `settle` to be called first.
        """
        if index in self._ends:
            return self._ends[index]
        return self.base.sealed(index) if self.base and self._places[index] == SAVED else self._staged(index)

    def entry(self, index: int) -> bytes:
        size = self._config.entry_size
        return bytes(self._table[index * size : (index + 1) * size])

    def table(self) -> bytes:
        return bytes(self._table[: self.count * self._config.entry_size])

    def accumulator(self, changed: list[int]) -> bytes:
        """Section 5.7.8: the old tags of changed and removed blocks go out, and the new tags come in."""
        total = 0
        if self.base:
            old_count = self.base.layout.count
            total = int.from_bytes(self.base.layout.accumulator)
            for index in [*(index for index in changed if index < old_count), *range(self.count, old_count)]:
                total ^= self.keys.contribution(index, self.base.entry(index))
        for index in changed:
            total ^= self.keys.contribution(index, self.entry(index))
        return total.to_bytes(ACCUMULATOR_SIZE)

    def patches(self, changed: list[int]) -> Iterator[Patch]:
        """Return the writes that turn the saved file into the new version."""
        assert self.base
        layout, entries = self.base.layout, {index: self.entry(index) for index in changed}
        blocks = chain.from_iterable(layout.block_patches(index, self.sealed(index)) for index in changed)
        return chain(blocks, layout.summary_patches(self.count, entries, self.accumulator(changed)))

    def write_out(self, changed: list[int]) -> PendingFile:
        """Write the whole new version to a file that the draft owns.

        Once that file is published, the draft cannot be used again.
        """
        accumulator = self.accumulator(changed)
        return (
            self._write_aligned(accumulator) if self._config.is_aligned else self._write_linear(accumulator)
        )

    def _kept_block(self, index: int) -> Bytes:
        place = self._places[index] if index < len(self._places) else ZEROS
        if place == SAVED and self.base:
            return self.base.block(index)
        return self.keys.open(index, self._staged(index), is_final=False) if place == STAGED else b""

    def _keep_only(self, count: int) -> None:
        del self._places[count:]

    def _prepare_for(self, size: int) -> None:
        """An adaptive file changes its layout before anything is staged. No block is sealed again."""
        envelope = self.keys.envelope
        if (header := envelope.header.for_size(size)) is not envelope.header:
            self.keys = PayloadKeys(Envelope(header, envelope.cek), self.keys.salt)
            self._config = header.config

    def _write_aligned(self, accumulator: bytes) -> PendingFile:
        staging, keys = self._staging_for(self.count), self.keys
        for index in (*self._indexes(SAVED), *self._ends):
            staging.write(index, [self.sealed(index).ciphertext])
        start = keys.envelope.header.text + ALIGNED_START.pack(
            keys.salt, keys.commitment, self.count, staging.first
        )
        write_at(staging.file.fd, 0, start + self.table() + accumulator)
        os.ftruncate(staging.file.fd, staging.first * self.block_size + self.size)
        return staging.file

    def _write_linear(self, accumulator: bytes) -> PendingFile:
        keys = self.keys
        payload = linear_payload(keys.salt, keys.commitment, accumulator, map(self.sealed, range(self.count)))
        if self._config.data_encoding == "armored":
            payload = armored(payload, self.base.layout.wrapping if self.base else Wrapping())
        if self._linear:
            self._linear.close()
        self._linear = self._new_file()
        pieces = chain([keys.envelope.header.text], payload)
        if self.count == 1:
            write_at(self._linear.fd, 0, b"".join(pieces))
        else:
            with open(self._linear.fd, "wb", closefd=False) as stream:
                stream.writelines(pieces)
        return self._linear

    def _spill_if_full(self) -> None:
        if len(self._plain) * self.block_size > MEMORY_LIMIT:
            self.spill()

    def spill(self) -> None:
        """Stage all but the last block, which is the only one that can be final."""
        if self._plain.keys() <= {last := self.count - 1}:
            return
        if last in self._plain:  # which may be a view of a much larger write
            self._plain[last] = bytearray(self._plain[last])
        self._extend(self.count)
        staging = self._staging_for(self.count)
        sealed = list(self._seal_plain(but=last))
        for _, run in groupby(enumerate(sealed), lambda item: item[1][0] - item[0]):
            indexes, blocks = zip(*(pair for _, pair in run), strict=True)
            staging.write(indexes[0], [block.ciphertext for block in blocks])
            for index in indexes:
                self._places[index] = STAGED
                del self._plain[index]

    def _seal_plain(self, but: int | None = None) -> Iterator[tuple[int, Sealed]]:
        """Seal the blocks in `_plain` that differ from the saved ones, and drop the others from it."""
        size, last = self._config.entry_size, self.count - 1
        for index in sorted(self._plain.keys() - {but}):
            data = self.block(index)
            if self.base and _is_saved(self.base, index, data, is_final=index == last):
                self._places[index], entry = SAVED, self.base.entry(index)
                del self._plain[index]
            else:
                sealed = self.keys.seal(index, data, is_final=index == last)
                self._places[index], entry = ZEROS, sealed.entry
                yield index, sealed
            self._table[index * size : (index + 1) * size] = entry

    def _staged(self, index: int) -> Sealed:
        assert self._staging
        return Sealed(self.entry(index), self._staging.read(index, self.block_size))

    def _staging_for(self, count: int) -> Staging:
        header = self.keys.envelope.header
        if self._staging is None:
            layout = self.base.layout if self.base else None
            first = layout.first if isinstance(layout, Aligned) else least_first(header, 2 * count)
            self._staging = Staging(self._new_file(), header, first)
        if self._config.is_aligned and not self._staging.has_room(count):
            self._staging.move_to(self._new_file(), count, list(self._indexes(STAGED)))
        return self._staging

    def _extend(self, count: int) -> None:
        self._places.extend(bytes(max(0, count - len(self._places))))
        self._table.extend(bytes(max(0, count * self._config.entry_size - len(self._table))))

    def _indexes(self, place: int) -> Iterator[int]:
        index = -1
        while (index := self._places.find(place, index + 1, self.count)) >= 0:
            yield index


def _is_saved(base: Reader, index: int, data: Bytes, *, is_final: bool) -> bool:
    layout = base.layout
    if (
        index < layout.count
        and is_final == (index == layout.count - 1)
        and len(data) == layout.block_length(index)
    ):
        with suppress(Damaged):  # writing over a damaged block mends it
            return base.block(index) == bytes(data)
    return False
