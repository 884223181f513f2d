"""The steps of a commit, and clearing up after a writer that died among them.

1. A new INDEX and recovery map are appended after the new blocks, and all is synced.
2. The superblock is made to point at them, and synced. It lies in one sector, so it changes in one step.
3. The old INDEX is retired: its header becomes that of a SOLID block, which spans it and its map. A scan
   (section 11) stops at the first INDEX that it meets, and would otherwise bring back an old commit.
"""

import io
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import zstandard
from blake3 import blake3

from formats.errors import Damaged, Unsupported
from formats.sixcy import header
from formats.sixcy.archive import Archive
from formats.sixcy.codecs import NONE, Codec
from formats.sixcy.editing.locked import LockedFile
from formats.sixcy.header import INDEX, NO_FILE, SOLID, Header, read_header
from formats.sixcy.records import Record
from formats.sixcy.recovery_map import end_of_commit, few_checkpoints
from formats.sixcy.writing.index import write_index, write_recovery_map
from formats.source import CHUNK_SIZE

CHECKPOINTS = 3
"""A commit's map notes where the INDEX before it starts, where that one's map ends, and its own INDEX."""
HIGHEST_ID = 1 << 31
"""Fresh ids count on from the highest below this, which leaves room whatever ids another writer chose."""


class Commits:
    def __init__(self, file: LockedFile, archive: Archive) -> None:
        """This cuts off what follows the last commit, and finishes that commit's third step."""
        self._file = file
        self._superblock, index = archive.last_commit()
        self.last = range(index.offset, end_of_commit(file, index))
        """Where the last commit's INDEX and map lie."""
        self.index_size = index.orig_size
        """That of the last INDEX, unpacked."""
        checkpoints = few_checkpoints(file, index)
        used = {ref.archive_offset for member in archive.members if member.size for ref in member.refs}
        if max(used, default=0) >= index.offset:
            raise Unsupported("it has blocks after its INDEX; 'sixfs compact' puts them in order")
        ids = [*(member.id for member in archive.members), *(one.last_file_id for one in checkpoints)]
        self._last_id = max((id for id in ids if id < HIGHEST_ID), default=0)
        file.cut(self.last.stop)
        if len(checkpoints) == CHECKPOINTS and checkpoints[-1].archive_offset == index.offset:
            before = range(checkpoints[0].archive_offset, checkpoints[1].archive_offset)
            if self._awaits_retirement(before) and not any(offset in before for offset in used):
                self._retire(before)

    def fresh_id(self) -> int:
        """No block has it, not even a dead one. So a scan never joins blocks of two versions of a file."""
        self._last_id += 1
        return self._last_id

    def commit(self, records: Iterable[Record], codec: Codec) -> None:
        """All the blocks that `records` refer to have been appended, with `codec` or with none."""
        file, start, tail = self._file, self._file.size, io.BytesIO()
        index_size = write_index(tail, records)
        offsets, now = (self.last.start, self.last.stop, start), int(time.time())
        write_recovery_map(tail, ((offset, self._last_id, now) for offset in offsets))
        codecs = self._superblock.required_codecs
        if codec is not NONE and codec.uuid not in codecs:
            codecs = (*codecs, codec.uuid)
        superblock = replace(
            self._superblock, required_codecs=codecs, index_offset=start, index_size=index_size
        )
        file.append(tail.getbuffer())
        with file.or_give_up():
            file.sync()
            with file.seen_to_change():
                file.overwrite(0, bytes(superblock))
            file.sync()
            before, self.last, self._superblock = self.last, range(start, file.size), superblock
            self.index_size = read_header(file, start).orig_size
            self._retire(before)

    def _awaits_retirement(self, before: range) -> bool:
        """Whether an old INDEX and its map lie there, under their own header or one that a power cut tore.

        The map that says so has no checksum, and may be a packer's, whose checkpoints mean something else.
        """
        payload = before[header.SIZE :]
        if not payload or payload.stop > self.last.start:
            return False
        with suppress(Damaged):
            old = read_header(self._file, before.start)
            return old.block_type == INDEX and end_of_commit(self._file, old) == before.stop
        start, end = self._file.read_at(payload.start, 4), self._file.read_at(payload.stop - 2, 2)
        return start == zstandard.FRAME_HEADER and end == b"]}"

    def _retire(self, before: range) -> None:
        """The next commit syncs this. If it is lost until then, the next writer does it again."""
        payload, digest = before[header.SIZE :], blake3()
        for offset in payload[::CHUNK_SIZE]:
            digest.update(self._file.read_at(offset, min(CHUNK_SIZE, payload.stop - offset)))
        size = len(payload)
        solid = Header(0, header.SIZE, SOLID, 0, NONE.uuid, NO_FILE, 0, size, size, digest.digest())
        self._file.overwrite(before.start, bytes(solid))
