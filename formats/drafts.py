"""Reads, writes and truncation of content that is stored in blocks of one size."""

from abc import abstractmethod

from formats.blocking import no_return

Bytes = bytes | bytearray | memoryview


class BlockDraft:
    """The blocks that are being changed are in memory. A subclass has the others. Not thread-safe."""

    def __init__(self, size: int, block_size: int) -> None:
        self.size = size
        self.block_size = block_size
        self._plain: dict[int, Bytes] = {}  # short blocks are padded with zeros when they are used

    @property
    def size_in_memory(self) -> int:
        return min(self.size, len(self._plain) * self.block_size)

    def read_at(self, offset: int, length: int) -> bytes:
        end, parts = min(offset + length, self.size), []
        while offset < end:
            index, skip = divmod(offset, self.block_size)
            parts.append(part := self.block(index)[skip : skip + end - offset])
            offset += len(part)
        return b"".join(parts)

    def block(self, index: int) -> Bytes:
        data = self._plain.get(index)
        if data is None:
            data = self._kept_block(index)
        missing = self.block_length(index) - len(data)
        return bytes(data) + bytes(missing) if missing else data

    def block_length(self, index: int) -> int:
        return max(0, min(self.block_size, self.size - index * self.block_size))

    def write_at(self, offset: int, data: bytes) -> None:
        no_return()
        self._prepare_for(offset + len(data))
        block_size, rest = self.block_size, memoryview(data)
        while rest:
            index, skip = divmod(offset, block_size)
            piece, rest = rest[: block_size - skip], rest[block_size - skip :]
            if not skip and len(piece) >= self.block_length(index):
                self._plain[index] = piece
            else:
                block = self._plain.get(index)
                if not isinstance(block, bytearray):
                    block = self._plain[index] = bytearray(self.block(index))
                block.extend(bytes(max(0, skip - len(block))))
                block[skip : skip + len(piece)] = piece
            offset += len(piece)
            self.size = max(self.size, offset)
            self._spill_if_full()

    def truncate(self, size: int) -> None:
        no_return()
        self._prepare_for(size)
        if size < self.size:
            whole, rest = divmod(size, self.block_size)
            cut = {whole: self.block(whole)[:rest]} if rest else {}
            self._plain = {index: data for index, data in self._plain.items() if index < whole} | cut
            self._keep_only(whole)
        self.size = size

    def _prepare_for(self, size: int) -> None:
        """The content is about to reach this far."""
        return

    @abstractmethod
    def _kept_block(self, index: int) -> Bytes:
        """A block that is not in `_plain`. It is short, or empty, where it ends in zeros never written."""

    @abstractmethod
    def _keep_only(self, count: int) -> None:
        """Forget the kept blocks past the first `count`."""

    @abstractmethod
    def _spill_if_full(self) -> None:
        """Move blocks out of `_plain`, if they take too much memory."""
