"""Writing an archive anew without its dead blocks, and how much that would save."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import BinaryIO

from formats.cache import Cache
from formats.errors import Damaged
from formats.paths import StrPath
from formats.sixcy import superblock
from formats.sixcy.archive import Archive
from formats.sixcy.editing.conventions import encoder_for
from formats.sixcy.editing.locked import LockedFile
from formats.sixcy.encryption import Passphrases
from formats.sixcy.extents import Extent, check_slice, lay_out
from formats.sixcy.header import DATA, SIZE, SOLID, Header, read_header
from formats.sixcy.index import read_extras
from formats.sixcy.members import BlockRef, Member
from formats.sixcy.records import Record, Ref, to_record
from formats.sixcy.recovery_map import end_of_commit
from formats.sixcy.verification import naming
from formats.sixcy.writing.blocks import KEY_CHECK, KEY_CHECK_SIZE, Block, Encoder
from formats.sixcy.writing.index import patch, write_index, write_recovery_map
from formats.source import Progress, read_exact
from formats.storage.pending import PendingFile
from formats.storage.syscalls import copy_attributes, sync_folder


def compact(
    path: StrPath,
    *,
    passphrase: Passphrases = None,
    plugins: Iterable[StrPath] = (),
    progress: Progress = lambda count: None,
) -> int:
    """Replace the archive, all or nothing, by one with only what its members use. Return the bytes saved.

    Blocks are copied as they are. The passphrase is needed only if a solid block has lost some of its
    members, or the archive all of its content.
    """
    with LockedFile(path) as file, file.archive(passphrase, plugins, Cache()) as archive:
        index, slices = archive.last_commit()[1], _used_slices(archive)
        if not _dead_size(archive, slices) and max(slices, default=0) < index.offset:
            return 0
        with PendingFile(file.dir_fd, 0o600) as new:
            with open(new.fd, "r+b", closefd=False) as stream:
                _Copy(archive, slices, stream, progress).write()
                saved = file.size - stream.tell()
            copy_attributes(file.fd, new.fd)
            os.fsync(new.fd)
            file.check_unchanged()
            dir_fd = os.dup(file.dir_fd)
            try:
                if not file.capabilities.has_true_inodes:  # there, an open file is not replaced in one step
                    file.close()
                new.publish(dir_fd, file.name, replace=True)
                sync_folder(dir_fd)
            finally:
                os.close(dir_fd)
        return saved


def reclaimable(archive: Archive) -> int:
    """About how many bytes `compact` would save. This reads the header of every block that is in use."""
    return _dead_size(archive, _used_slices(archive))


def _dead_size(archive: Archive, slices: dict[int, list[BlockRef]]) -> int:
    source, index = archive.source, archive.last_commit()[1]
    used = superblock.SIZE + end_of_commit(source, index) - index.offset
    for offset, refs in slices.items():
        with suppress(Damaged):
            block = read_header(source, offset)
            share = min(_covered(refs), block.orig_size) if block.block_type == SOLID else block.orig_size
            used += block.header_size + block.comp_size * share // (block.orig_size or 1)
    if archive.encrypted and not slices:
        used += KEY_CHECK_SIZE
    return max(0, source.size - used)


def _used_slices(archive: Archive) -> dict[int, list[BlockRef]]:
    """The offset of each block that is in use, with the refs to its parts if it is solid."""
    slices: defaultdict[int, list[BlockRef]] = defaultdict(list)
    for member in archive.members:
        for ref in member.refs if member.size else ():
            slices[ref.archive_offset] += [ref] if ref.intra_length else []
    return slices


def _stretches(refs: list[BlockRef]) -> list[range]:
    """The parts of a solid block that `refs` cover, in order."""
    stretches: list[range] = []
    for start, stop in sorted((ref.intra_offset, ref.intra_offset + ref.intra_length) for ref in refs):
        if stretches and start <= stretches[-1].stop:
            stretches[-1] = range(stretches[-1].start, max(stop, stretches[-1].stop))
        else:
            stretches.append(range(start, stop))
    return stretches


def _covered(refs: list[BlockRef]) -> int:
    return sum(stretch.stop - stretch.start for stretch in _stretches(refs))


class _Copy:
    """Blocks come in the order of the members that use them."""

    def __init__(
        self, archive: Archive, slices: dict[int, list[BlockRef]], stream: BinaryIO, progress: Progress
    ) -> None:
        self._archive, self._slices, self._stream, self._progress = archive, slices, stream, progress
        self._copied: dict[int, tuple[int, int, int]] = {}  # by old offset: the new, comp_size and orig_size
        self._moved_slices: dict[tuple[int, int], int] = {}  # by old offset and intra_offset
        self._codecs = dict.fromkeys(archive.last_commit()[0].required_codecs)

    @cached_property
    def _encoder(self) -> Encoder:
        """It may take a passphrase, which most compactions do without."""
        return encoder_for(self._archive)

    def write(self) -> None:
        archive, stream = self._archive, self._stream
        old, index = archive.last_commit()
        stream.write(bytes(superblock.SIZE))
        for member in archive.members:
            with naming(member.name):
                extents, fault = lay_out(archive.source, member, scanned=False)
                if fault:
                    raise Damaged(f"{fault}; delete or replace this member first")
                for extent in extents:
                    archive.check_sealing(extent.header)
                    if extent.header.offset not in self._copied:
                        self._copied[extent.header.offset] = self._copy_block(member, extent)
        if archive.encrypted and not self._copied:
            self._write_block(*self._encoder.encode_all([KEY_CHECK])[0])
        start = stream.tell()
        size = write_index(stream, self._records(index))
        write_recovery_map(stream, ())
        new = replace(old, required_codecs=tuple(self._codecs), index_offset=start, index_size=size)
        patch(stream, 0, bytes(new))

    def _copy_block(self, member: Member, extent: Extent) -> tuple[int, int, int]:
        block = extent.header
        self._progress(block.end - block.offset)
        if block.block_type == SOLID and _covered(self._slices[block.offset]) < block.orig_size:
            return self._write_block(*self._without_dead_slices(block))
        payload = read_exact(self._archive.source, block.payload_offset, block.comp_size, str(block))
        if block.block_type == DATA:  # so that a scan finds it in the file that uses it now
            block = block._replace(file_id=member.id, file_offset=extent.start)
        return self._write_block(block._replace(header_size=SIZE), payload)

    def _without_dead_slices(self, block: Header) -> tuple[Header, bytes]:
        old, new = self._archive.decode(block), bytearray()
        stretches, stretch, shift = iter(_stretches(refs := self._slices[block.offset])), range(0), 0
        for ref in sorted(set(refs), key=lambda ref: ref.intra_offset):
            check_slice(ref, old)
            if ref.intra_offset not in stretch:
                stretch = next(stretches)
                shift = stretch.start - len(new)
                new += old[stretch.start : stretch.stop]
            self._moved_slices[block.offset, ref.intra_offset] = ref.intra_offset - shift
        return self._encoder.encode_all([Block(SOLID, bytes(new))])[0]

    def _write_block(self, fields: Header, payload: bytes) -> tuple[int, int, int]:
        offset = self._stream.tell()
        self._stream.writelines((bytes(fields), payload))
        if any(fields.codec_uuid):
            self._codecs[fields.codec_uuid] = None
        return offset, fields.comp_size, fields.orig_size

    def _records(self, index: Header) -> Iterator[Record]:
        archive = self._archive
        for member, extras in zip(archive.members, read_extras(archive.source, index), strict=True):
            refs, stored = [], 0
            for content_hash, old, start, length in member.refs if member.size else ():
                if old in self._copied:  # or else it adds no byte to the member
                    offset, comp_size, orig_size = self._copied[old]
                    moved = self._moved_slices.get((old, start), start) if length else 0
                    refs.append(Ref(tuple(content_hash), offset, moved, length))
                    stored += comp_size * (length or orig_size) // orig_size
            yield to_record(member, refs, extras._replace(compressed_size=stored))
