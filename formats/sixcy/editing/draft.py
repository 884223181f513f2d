"""The next version of a member: unsaved changes over the chunks of the last, in bounded memory."""

from collections.abc import Callable, Sequence

from formats.drafts import BlockDraft, Bytes
from formats.sixcy.editing.chunks import Chunk, ChunkStore

MEMORY_LIMIT = 8 << 20


class Draft(BlockDraft):
    """Every chunk but the last has the draft's block size."""

    def __init__(
        self, store: ChunkStore, chunks: Sequence[Chunk], chunk_size: int, fresh_id: Callable[[], int]
    ) -> None:
        super().__init__((len(chunks) - 1) * chunk_size + chunks[-1].size if chunks else 0, chunk_size)
        self._store, self._fresh_id = store, fresh_id
        self._chunks: list[Chunk | None] = [*chunks]  # None stands for zeros
        self.id = fresh_id()

    def spill(self, *, keep: int) -> None:
        """Hand the blocks that were changed first to the store."""
        while len(self._plain) > keep:
            self._make_chunk(next(iter(self._plain)))

    def settle(self) -> list[Chunk]:
        """Return all of the content as chunks."""
        self.spill(keep=0)
        settled: list[Chunk] = []
        zeros = None  # one chunk stands for all the whole ones that were never written
        for index in range(-(-self.size // self.block_size)):
            chunk = self._chunks[index] if index < len(self._chunks) else None
            if chunk is None and self.block_length(index) == self.block_size:
                chunk = zeros = zeros or self._make_chunk(index)
            elif chunk is None or chunk.size != self.block_length(index):
                chunk = self._make_chunk(index)
            settled.append(chunk)
        return settled

    def _make_chunk(self, index: int) -> Chunk:
        data = bytes(self.block(index))
        self._chunks += [None] * (index + 1 - len(self._chunks))
        self._drop(self._chunks[index : index + 1])
        chunk = self._chunks[index] = self._store.add(data, self.id, index * self.block_size)
        self._plain.pop(index, None)
        return chunk

    def _drop(self, chunks: list[Chunk | None]) -> None:
        """A scan must never find two blocks for one place under one id."""
        if any(chunk and chunk.file_id == self.id for chunk in chunks):
            self.id = self._fresh_id()

    def _kept_block(self, index: int) -> Bytes:
        chunk = self._chunks[index] if index < len(self._chunks) else None
        return self._store.read(chunk) if chunk else b""

    def _keep_only(self, count: int) -> None:
        self._drop(self._chunks[count:])
        del self._chunks[count:]

    def _spill_if_full(self) -> None:
        if len(self._plain) * self.block_size > MEMORY_LIMIT:
            self.spill(keep=max(1, MEMORY_LIMIT // self.block_size))
