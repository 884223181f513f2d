"""New content on its way into blocks. It waits in memory, so what is soon replaced is never stored."""

import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from blake3 import blake3

from formats.blocking import may_block
from formats.drafts import Bytes
from formats.errors import FormatError
from formats.sixcy import header
from formats.sixcy.archive import Archive
from formats.sixcy.batches import JOB_OVERHEAD, Batches
from formats.sixcy.editing.locked import LockedFile
from formats.sixcy.extents import Extent, only_extent
from formats.sixcy.header import DATA
from formats.sixcy.members import REF, Member
from formats.sixcy.writing.blocks import Block, Encoder
from formats.source import view_at

MOST_WAITING = 8 << 20
BATCH_SIZE = 4 << 20
"""Encoders are fed only when a program writes. Large batches keep them busy until it does so again."""

Stored = tuple[bytes, int]
"""A packed ref, and how many bytes of the archive it takes."""
Encoded = tuple[bytes, Stored | bytes]
"""A chunk's hash, with the place where it is stored already or else a block for it."""


class Chunk:
    """Bytes of a file that never change. They are in `data` until they are `stored`."""

    __slots__ = ("__weakref__", "data", "file_id", "file_offset", "size", "stored")

    def __init__(self, size: int, data: bytes | None, file_id: int, file_offset: int) -> None:
        self.size, self.data, self.file_id, self.file_offset = size, data, file_id, file_offset
        self.stored: Stored | None = None

    @classmethod
    def of(cls, extent: Extent) -> "Chunk":
        chunk = cls(extent.end - extent.start, None, extent.header.file_id, extent.start)
        chunk.stored = _stored(extent)
        return chunk


class ChunkStore:
    """Encodes chunks on all cores and appends them in order. Equal chunks share a block."""

    def __init__(self, file: LockedFile, archive: Archive, encoder: Encoder) -> None:
        self._file, self._archive, self._encoder = file, archive, encoder
        self._batches = Batches(self._encode_all, self._append, BATCH_SIZE)
        self._waiting: deque[tuple[weakref.ref[Chunk], int]] = deque()
        self._encoding: deque[Chunk] = deque()
        self._waiting_size = self._encoding_size = 0
        self._appended: dict[bytes, Stored] = {}  # by hash
        self._found = {  # packed refs by hash
            ref.content_hash: REF.pack(*ref) for member in archive.members for ref in member.refs
        }

    @property
    def unstored_size(self) -> int:
        return self._waiting_size + self._encoding_size

    def add(self, data: bytes, file_id: int, file_offset: int) -> Chunk:
        """It is stored only if somebody still has it when its turn comes."""
        chunk = Chunk(len(data), data, file_id, file_offset)
        self._waiting.append((weakref.ref(chunk), weight := _weight(chunk)))
        self._waiting_size += weight
        return chunk

    def read(self, chunk: Chunk) -> Bytes:
        if (data := chunk.data) is not None:
            return data
        assert chunk.stored
        return view_at(self._archive.open(Member(0, "", chunk.size, chunk.stored[0])), 0, chunk.size)

    def relieve(self) -> None:
        """Start to store the oldest chunks, if too many wait."""
        if self._waiting_size > MOST_WAITING:
            may_block()
            with self._put_back_on_error():
                self._encode_until(MOST_WAITING - BATCH_SIZE)

    def store_all(self) -> None:
        with self._put_back_on_error():
            self._encode_until(0)
            self._batches.finish()

    def close(self) -> None:
        self._batches.close()

    def _encode_until(self, waiting_size: int) -> None:
        while self._waiting_size > waiting_size:
            reference, weight = self._waiting.popleft()
            self._waiting_size -= weight
            if chunk := reference():
                self._encoding.append(chunk)
                self._encoding_size += weight
                self._batches.add(chunk, chunk.size)

    @contextmanager
    def _put_back_on_error(self) -> Iterator[None]:
        """A chunk that could not be appended, as on a full disk, waits for the next try."""
        try:
            yield
        except BaseException:
            self._batches.close()
            self._batches = Batches(self._encode_all, self._append, BATCH_SIZE)
            self._waiting.extendleft((weakref.ref(one), _weight(one)) for one in reversed(self._encoding))
            self._encoding.clear()
            self._waiting_size, self._encoding_size = self.unstored_size, 0
            raise

    def _encode_all(self, chunks: list[Chunk]) -> list[Encoded]:
        places, blocks = [], []
        for chunk in chunks:
            assert chunk.data
            content_hash = blake3(chunk.data).digest()
            place = self._appended.get(content_hash) or self._sound_copy(content_hash, chunk.size)
            places.append((content_hash, place))
            if not place:
                blocks.append(Block(DATA, chunk.data, content_hash, chunk.file_id, chunk.file_offset))
        encoded = iter(self._encoder.encode_all(blocks))
        return [(content_hash, place or _joined(*next(encoded))) for content_hash, place in places]

    def _sound_copy(self, content_hash: bytes, size: int) -> Stored | None:
        """The block is read first. A good file that is copied over a damaged member must mend it."""
        if ref := self._found.get(content_hash):
            member = Member(0, "", size, ref)
            with suppress(FormatError, OSError):
                extent = only_extent(self._file, member)
                if extent and extent.header.encrypted == self._archive.encrypted:
                    self._archive.read(member)
                    return _stored(extent)
        return None

    def _append(self, batch: list[Encoded]) -> None:
        offset, blocks, new = self._file.size, [], dict[bytes, Stored]()
        for content_hash, block in batch:
            if isinstance(block, bytes) and content_hash not in new and content_hash not in self._appended:
                new[content_hash] = REF.pack(content_hash, offset, 0, 0), len(block) - header.SIZE
                blocks.append(block)
                offset += len(block)
        if blocks:
            self._file.append(b"".join(blocks))
        self._appended |= new
        for content_hash, place in batch:
            chunk = self._encoding.popleft()
            self._encoding_size -= _weight(chunk)
            chunk.stored = self._appended[content_hash] if isinstance(place, bytes) else place
            chunk.data = None


def _weight(chunk: Chunk) -> int:
    """About the most that it takes, in memory or in the archive with its header and its ref."""
    return chunk.size + JOB_OVERHEAD


def _joined(fields: header.Header, payload: bytes) -> bytes:
    return bytes(fields) + payload


def _stored(extent: Extent) -> Stored:
    block = extent.header
    return REF.pack(*extent.ref), block.comp_size * (extent.end - extent.start) // block.orig_size
