"""Finds what it can in an archive that has lost its INDEX or its superblock (section 11)."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from formats.errors import Damaged, LimitExceeded
from formats.sixcy import superblock
from formats.sixcy.header import DATA, INDEX, MAGIC, SIZE, SOLID, Header, claimed_end, read_header
from formats.sixcy.limits import MAX_BAD_HEADERS, MAX_MEMBER_SIZE, MAX_SCANNED_HEADERS
from formats.sixcy.members import REF, Member, Members, nameless
from formats.source import Source

WINDOW_SIZE = 64 << 10
CHUNK = struct.Struct("<QQI32s")
"""file_offset, archive offset, orig_size and content_hash."""


class Scan:
    """Every block header that can be found, from the first on.

    Past damage of unknown length, the next header is searched for. What turns up may belong to an archive
    that is stored inside this one, so it starts a new run, and blocks of two runs never share a member.
    """

    def __init__(self, source: Source) -> None:
        self._source = _Window(source)
        self._headers_tried = self._headers_failed = 0
        self._run = 0
        self._chunks: defaultdict[int, bytearray] = defaultdict(bytearray)  # by run and file_id
        self._solid = Members()
        self._bad_headers = 0
        self._cut_short = False
        self.encrypted = False
        self.index: Header | None = None
        """The INDEX, if the first run leads to it."""
        for header in self._headers():
            self._note(header)

    @property
    def found_nothing(self) -> bool:
        return not (self._chunks or self._solid or self.index)

    def members(self) -> Members:
        members = Members()
        for key in sorted(self._chunks):
            members.append(_file(key & 0xFFFF_FFFF, self._chunks[key]))
        for member in self._solid:
            members.append(member)
        return members

    def losses(self) -> str:
        """What may be missing from `members`."""
        losses = [
            "names, modes, times and empty files are lost",
            "deduplicated data cannot be placed, so a file may be absent, lack its end, or have holes",
        ]
        if self._solid:
            losses.append("the files of a solid block are joined in one solid_* file")
        if self._bad_headers:
            losses.append(f"blocks were skipped at {self._bad_headers} damaged place(s)")
        if self._cut_short:
            losses.append("the last block is cut short")
        return "; ".join(losses)

    def _note(self, header: Header) -> None:
        self.encrypted |= header.encrypted
        if header.block_type == SOLID:
            ref = REF.pack(header.content_hash, header.offset, 0, header.orig_size)
            name = f"solid_{len(self._solid):08x}"
            self._solid.append(Member(header.file_id, name, header.orig_size, ref))
        elif header.block_type == DATA and header.file_offset + header.orig_size <= MAX_MEMBER_SIZE:
            chunk = CHUNK.pack(header.file_offset, header.offset, header.orig_size, header.content_hash)
            self._chunks[self._run << 32 | header.file_id] += chunk

    def _headers(self) -> Iterator[Header]:
        offset, size = superblock.SIZE, self._source.size
        while offset < size:
            header = self._header_at(offset) or self._header_after(offset)
            if header is None:
                return
            if header.block_type == INDEX and self._run == 0:
                self.index = header
                return
            yield header
            offset = header.end
        self._cut_short = offset > size

    def _header_at(self, offset: int) -> Header | None:
        self._headers_tried += 1
        if self._headers_tried > MAX_SCANNED_HEADERS:
            raise LimitExceeded(f"recovery would scan more than the limit of {MAX_SCANNED_HEADERS:,} blocks")
        with suppress(Damaged):
            return read_header(self._source, offset)
        self._headers_failed += 1
        if self._headers_failed > MAX_BAD_HEADERS:
            raise LimitExceeded(f"recovery met more than the limit of {MAX_BAD_HEADERS:,} bad block headers")
        return None

    def _header_after(self, damage: int) -> Header | None:
        self._bad_headers += 1
        if header := self._header_at(claimed_end(self._source, damage)):
            return header
        self._run += 1
        offset = damage
        while (offset := self._source.find(MAGIC, offset + 1)) >= 0:
            if header := self._header_at(offset):
                return header
        return None


def _file(file_id: int, chunks: bytearray) -> Member:
    """Of two blocks that claim the same bytes, the earlier is kept."""
    refs, size = [], 0
    for file_offset, offset, length, content_hash in sorted(CHUNK.iter_unpack(chunks)):
        if file_offset >= size:
            refs.append(REF.pack(content_hash, offset, 0, 0))
            size = file_offset + length
    return Member(file_id, nameless(file_id), size, b"".join(refs))


class _Window:
    """A source for one thread, on which small reads that lie close together cost one large one."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.size = source.size
        self._start, self._data = 0, b""

    def read_at(self, offset: int, length: int) -> bytes:
        within = self._cover(offset, length)
        return self._data[within : within + length]

    def find(self, text: bytes, offset: int) -> int:
        while offset + SIZE <= self.size:
            within = self._cover(offset, SIZE)
            if (found := self._data.find(text, within)) >= 0:
                return self._start + found
            offset = self._start + len(self._data) - len(text) + 1
        return -1

    def _cover(self, offset: int, length: int) -> int:
        if not 0 <= offset - self._start <= len(self._data) - length:
            self._start, self._data = offset, self._source.read_at(offset, max(length, WINDOW_SIZE))
        return offset - self._start
