"""Reading and changing the content of files, and keeping room on the disk to commit it."""

import errno
import time

from formats.blocking import may_block, no_return
from formats.drafts import Bytes
from formats.errors import failure
from formats.sixcy import limits
from formats.sixcy.archive import Archive
from formats.sixcy.editing.chunks import Chunk, ChunkStore
from formats.sixcy.editing.commits import Commits
from formats.sixcy.editing.conventions import chunk_size_of
from formats.sixcy.editing.draft import Draft
from formats.sixcy.editing.locked import LockedFile
from formats.sixcy.editing.nodes import File
from formats.sixcy.extents import lay_out
from formats.sixcy.writing.blocks import Encoder
from formats.sixcy.writing.settings import BLOCK_SIZES
from formats.source import chunks, view_at
from formats.storage.place import LEAST_ROOM

RECORD_SIZE = 128
"""About the most that a record or a ref adds to the compressed INDEX, besides a name."""
LONGEST_REF = 230
"""The most that a ref takes in the INDEX before that is compressed."""
MANY_DRAFTS = 64
SMALL_CHUNK = 64 << 10
"""Each draft has a chunk in memory. So beyond `MANY_DRAFTS`, new content is cut this small."""
PLENTY = 512 << 20
PLENTY_LASTS = 0.1
"""A disk with that much to spare is not asked again for this many seconds."""


class Contents:
    def __init__(self, file: LockedFile, archive: Archive, encoder: Encoder, commits: Commits) -> None:
        self._file, self._archive, self._commits = file, archive, commits
        self._store = ChunkStore(file, archive, encoder)
        self._chunk_size = chunk_size_of(archive)
        self._drafts: set[Draft] = set()
        self._index_growth, self._index_bound = 0, commits.index_size
        self._plenty_until = 0.0

    def close(self) -> None:
        self._store.close()

    def read(self, file: File, offset: int, length: int) -> Bytes:
        if file.draft:
            return file.draft.read_at(offset, length)
        if file.chunks is not None:
            return Draft(self._store, file.chunks, file.chunk_size, lambda: file.id).read_at(offset, length)
        file.source = file.source or self._archive.open(file.member())
        return view_at(file.source, offset, length)

    def write(self, file: File, offset: int, data: bytes) -> None:
        draft = file.draft or self._new_draft(file)
        self._start_change(file, draft, max(draft.size, offset + len(data)), len(data))
        draft.write_at(offset, data)

    def truncate(self, file: File, size: int) -> None:
        draft = file.draft or (self._new_draft(file) if size else self._empty_draft())
        self._start_change(file, draft, size, 0)
        draft.truncate(size)

    def save_as(self, file: File, saved: File) -> None:
        """`saved` may be the file itself. This needs no room, since the new chunks wait in memory."""
        draft = file.draft
        assert draft
        no_return()
        saved.chunks, saved.chunk_size, saved.source = draft.settle(), draft.block_size, None
        saved.id, saved.size, saved.mtime_ns, saved.is_new = draft.id, draft.size, file.draft_mtime_ns, False
        self.discard(saved)

    def discard(self, file: File) -> None:
        """Go back to the saved version."""
        if file.draft:
            self._drafts.remove(file.draft)
            file.draft = None

    def store_all(self) -> None:
        self._store.store_all()

    def committed(self) -> None:
        refs = sum(_refs(one, one.size) for one in self._drafts)
        self._index_growth, self._index_bound = 0, self._commits.index_size + refs * LONGEST_REF

    def lengthen_index(self, size: int) -> None:
        """Refuse a change that could take the INDEX past its limit, where no commit would be possible."""
        if size > 0 and self._index_bound + size > limits.INDEX.most:
            raise OSError(errno.ENOSPC, f"an archive's index holds at most {limits.INDEX.most >> 20} MiB")
        self._index_bound += max(size, 0)

    def make_room(self, size: int, *, in_index: int = 0) -> None:
        """Refuse a change that the next commit might have no room for, while its program can be told."""
        self._file.check_usable()
        self._store.relieve()
        if not self._has_room(size + in_index):
            may_block()
            for draft in self._drafts:
                draft.spill(keep=1)
            self._store.store_all()  # which takes less room than was set aside, as it is compressed
            if not self._has_room(size + in_index):
                raise failure(errno.ENOSPC)
        self._index_growth += in_index

    def _has_room(self, size: int) -> bool:
        if (now := time.monotonic()) < self._plenty_until:
            return True
        needed = size + self._store.unstored_size + len(self._commits.last) + self._index_growth + LEAST_ROOM
        for draft in self._drafts:
            needed += draft.size_in_memory
        if (room := self._file.room()) > needed + PLENTY:
            self._plenty_until = now + PLENTY_LASTS
        return needed <= room

    def _start_change(self, file: File, draft: Draft, size: int, written: int) -> None:
        """The draft is to have `size` bytes, of which `written` are new. If not, the file stays as it is."""
        if size > limits.MAX_BLOCKS_A_MEMBER * draft.block_size:
            raise failure(errno.EFBIG)
        if written or size > draft.size:
            self.make_room(written, in_index=max(0, size - draft.size) * RECORD_SIZE // draft.block_size)
        self.lengthen_index((_refs(draft, size) - _refs(draft, draft.size)) * LONGEST_REF)
        no_return()
        file.draft_mtime_ns, file.draft = time.time_ns(), draft
        self._drafts.add(draft)

    def _empty_draft(self) -> Draft:
        size = self._chunk_size if len(self._drafts) < MANY_DRAFTS else min(self._chunk_size, SMALL_CHUNK)
        return Draft(self._store, (), size, self._commits.fresh_id)

    def _new_draft(self, file: File) -> Draft:
        if not file.size:
            return self._empty_draft()
        if file.chunks is not None:
            return Draft(self._store, file.chunks, file.chunk_size, self._commits.fresh_id)
        may_block()
        extents, fault = lay_out(self._file, file.member(), scanned=False)
        if not fault:
            *whole, last = found = list(map(Chunk.of, extents))
            size = whole[0].size if whole else max(last.size, self._chunk_size)
            if size in BLOCK_SIZES and last.size <= size and all(chunk.size == size for chunk in whole):
                return Draft(self._store, found, size, self._commits.fresh_id)
        draft = self._empty_draft()  # another writer has cut it unevenly, so it is cut anew
        for data in chunks(self._archive.open(file.member())):
            self.make_room(len(data) + draft.size_in_memory)
            draft.write_at(draft.size, data)
        return draft


def _refs(draft: Draft, size: int) -> int:
    return -(-size // draft.block_size)
