"""Adds members to a new archive."""

import io
import os
import stat
import time
import uuid
from array import array
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

from blake3 import blake3

from formats.errors import InvalidInput, LimitExceeded
from formats.paths import StrPath, reachable
from formats.sixcy import limits
from formats.sixcy.codecs import NONE
from formats.sixcy.encryption import Cipher
from formats.sixcy.header import DATA, SOLID
from formats.sixcy.members import REF, Member, Members, MemberType
from formats.sixcy.records import (
    Extras,
    Record,
    Ref,
    check_mode,
    check_name,
    check_target,
    storable_time,
    to_record,
)
from formats.sixcy.superblock import Superblock
from formats.sixcy.writing.blocks import KEY_CHECK, Block, BlockWriter, Encoder
from formats.sixcy.writing.index import patch, write_index, write_recovery_map
from formats.sixcy.writing.settings import Settings
from formats.sixcy.writing.trees import full_chunks, walk
from formats.source import Progress
from formats.storage import modes


class Writer:
    """For one thread. Memory grows with the number of members and chunks, not with their size."""

    def __init__(self, stream: BinaryIO, settings: Settings, passphrase: str | bytes | None) -> None:
        if not stream.seekable():
            raise InvalidInput("a .6cy archive cannot be written to a pipe, since its start is written last")
        if passphrase is not None and not passphrase:
            raise InvalidInput("the passphrase is empty")
        codec, level = settings.compression()
        self._stream = stream
        self._start = stream.tell()
        self._settings = settings
        required = () if codec is NONE else (codec.uuid,)
        self._superblock = Superblock(uuid.uuid4().bytes_le, passphrase is not None, required)
        cipher = Cipher(passphrase, self._superblock.archive_uuid) if passphrase else None
        stream.write(bytes(self._superblock))  # valid from the start: recovery needs the salt
        stream.flush()
        self._blocks = BlockWriter(stream, Encoder(codec, level, cipher))
        # Until `finish`, a ref's offset is a block's number; with an intra_length, a solid block's.
        self._members = Members()
        self._known: dict[bytes, bytes] = {}  # refs by content hash
        self._solid = bytearray()
        self._solid_numbers: list[int] = []
        self._checkpoints: list[array[int]] = [array("q"), array("q"), array("q")]  # blocks, file_id, time
        self._next_id = 0
        self.mask = modes.ANY
        """It keeps the archive's mode from being more open than any file or folder of `add_path`."""

    def add(
        self,
        name: str,
        content: bytes | BinaryIO,
        *,
        mode: int | None = None,
        mtime_ns: int | None = None,
        progress: Progress = lambda count: None,
    ) -> None:
        """Add a file. `/` in a name separates folders, which need no member of their own."""
        stream = io.BytesIO(content) if isinstance(content, bytes) else content
        chunks = full_chunks(stream.read, self._settings.chunk_size, getattr(stream, "name", None))
        self._add_file(self._new_member(name, MemberType.FILE, mode, mtime_ns), chunks, progress)

    def add_folder(self, name: str, *, mode: int | None = None, mtime_ns: int | None = None) -> None:
        """Add a folder without its content. The empty name is the archive's root."""
        self._members.append(self._new_member(name.rstrip("/"), MemberType.FOLDER, mode, mtime_ns))

    def add_symlink(self, name: str, target: str, *, mtime_ns: int | None = None) -> None:
        check_target(name, target)
        self._members.append(
            self._new_member(name, MemberType.SYMLINK, None, mtime_ns)._replace(target=target)
        )

    def add_path(
        self,
        path: StrPath,
        name: str = "",
        *,
        exclude: tuple[os.stat_result, ...] = (),
        progress: Progress = lambda count: None,
    ) -> list[str]:
        """Add a file or a whole tree, with modes and times. Without a name, a tree becomes the root.

        The archive itself and the files and folders in `exclude` are left out. So are sockets, FIFOs and
        devices inside a tree, whose paths are returned.
        """
        group = os.getegid()
        with suppress(io.UnsupportedOperation):
            exclude = (*exclude, own := os.fstat(self._stream.fileno()))
            group = own.st_gid
        special = []
        for entry in walk(os.fspath(path), name, exclude):
            if stat.S_IFMT(entry.status.st_mode) in (stat.S_IFREG, stat.S_IFDIR):
                self.mask &= modes.as_open_as(reachable(entry.path), entry.status, group)
            mode, mtime_ns = stat.S_IMODE(entry.status.st_mode), entry.status.st_mtime_ns
            if stat.S_ISDIR(entry.status.st_mode):
                self.add_folder(entry.name, mode=mode, mtime_ns=mtime_ns)
            elif stat.S_ISLNK(entry.status.st_mode):
                self.add_symlink(entry.name, os.readlink(reachable(entry.path)), mtime_ns=mtime_ns)
            elif not (stat.S_ISREG(entry.status.st_mode) or entry.is_top):
                special.append(entry.path)
            else:
                member = self._new_member(entry.name, MemberType.FILE, mode, mtime_ns)
                self._add_file(member, entry.chunks(self._settings.chunk_size), progress)
        return special

    def finish(self) -> None:
        self._end_solid_block()
        if self._superblock.encrypted and not self._blocks.count:
            self._blocks.add(KEY_CHECK)
        self._blocks.finish()
        offsets = self._blocks.offsets
        index_size = write_index(self._stream, map(self._record, self._members))
        counts, file_ids, times = self._checkpoints
        write_recovery_map(self._stream, zip((offsets[n] for n in counts), file_ids, times, strict=True))
        finished = replace(
            self._superblock,
            required_codecs=tuple(self._blocks.codecs_used - {NONE.uuid}),
            index_offset=offsets[-1],
            index_size=index_size,
        )
        patch(self._stream, self._start, bytes(finished))

    def close(self) -> None:
        self._blocks.close()

    def _new_member(self, name: str, type: MemberType, mode: int | None, mtime_ns: int | None) -> Member:
        if self._next_id == limits.MAX_MEMBERS:
            raise LimitExceeded(f"there are more than the limit of {limits.MAX_MEMBERS:,} members")
        check_name(name)
        check_mode(name, mode)
        mtime_ns = mtime_ns and storable_time(mtime_ns)
        self._next_id += 1  # even if the member fails, since blocks with its id may have been written
        return Member(self._next_id - 1, name, type=type, mode=mode, mtime_ns=mtime_ns)

    def _add_file(self, member: Member, chunks: Iterable[bytes], progress: Progress) -> None:
        settings, refs, size, shared = self._settings, bytearray(), 0, False
        for chunk in chunks:
            if len(refs) == limits.MAX_BLOCKS_A_MEMBER * REF.size:
                limit = f"the limit of {limits.MAX_BLOCKS_A_MEMBER:,} chunks"
                raise LimitExceeded(f"{member.name} is over {limit}; use larger ones")
            shared = (
                settings.solid and not size and len(chunk) < min(settings.chunk_size, settings.solid_size)
            )
            refs += self._store(
                Block(SOLID if shared else DATA, chunk, blake3(chunk).digest(), member.id, size)
            )
            size += len(chunk)
            progress(len(chunk))
        self._members.append(Member(member.id, member.name, size, bytes(refs), *member[4:]))
        if size and not shared:
            counts, file_ids, times = self._checkpoints
            counts.append(self._blocks.count)
            file_ids.append(member.id)
            times.append(int(time.time()))

    def _store(self, block: Block) -> bytes:
        content_hash = block.content_hash
        assert content_hash
        if known := self._known.get(content_hash):
            return known
        if block.block_type == SOLID:
            if len(self._solid) + len(block.data) > self._settings.solid_size:
                self._end_solid_block()
            ref = REF.pack(content_hash, len(self._solid_numbers), len(self._solid), len(block.data))
            self._solid += block.data
        else:
            ref = REF.pack(content_hash, self._blocks.add(block), 0, 0)
        if self._settings.dedup:
            self._known[content_hash] = ref
        return ref

    def _end_solid_block(self) -> None:
        if self._solid:
            self._solid_numbers.append(self._blocks.add(Block(SOLID, bytes(self._solid))))
            self._solid.clear()

    def _record(self, member: Member) -> Record:
        blocks, refs, stored = self._blocks, [], 0
        for content_hash, place, intra_offset, intra_length in member.refs:
            number = self._solid_numbers[place] if intra_length else place
            refs.append(Ref(tuple(content_hash), blocks.offsets[number], intra_offset, intra_length))
            size = blocks.sizes[number]
            stored += blocks.stored_size(number) * (intra_length or size) // size
        return to_record(member, refs, Extras(stored))
