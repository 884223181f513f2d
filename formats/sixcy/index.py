"""Reads the INDEX block (section 9) a piece at a time, so that its JSON is never in memory whole."""

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

import msgspec
import zstandard
from blake3 import blake3

from formats.errors import Damaged, LimitExceeded
from formats.sixcy import limits
from formats.sixcy.codecs import NONE, ZSTD
from formats.sixcy.header import INDEX, SOLID, Header, read_header
from formats.sixcy.members import Members
from formats.sixcy.records import Extras, FileIndex, IndexExtras, to_extras, to_member
from formats.sixcy.superblock import SIZE, Superblock, read_superblock
from formats.source import Source, caught_up, read_exact

PIECE_SIZE = 1 << 20
BETWEEN_RECORDS = b'},{"id":'
MAX_TRIES = 50

Part = TypeVar("Part", FileIndex, IndexExtras)


def find_commit(source: Source) -> tuple[Superblock | None, Header | None]:
    """Return the superblock, and its INDEX unless that is lost.

    A writer may commit between any two reads, which looks like damage. Real damage looks the same twice.
    """
    seen = None
    for _ in range(MAX_TRIES):
        with suppress(Damaged):
            superblock = read_superblock(source)
            return superblock, find_index(source, superblock)
        before, seen = seen, (source.read_at(0, SIZE), caught_up(source))
        if seen == before:
            break
    return read_superblock(source), None


def find_index(source: Source, superblock: Superblock | None) -> Header:
    if not superblock:
        raise Damaged("the superblock is all zeros")
    if not superblock.index_offset:
        raise Damaged("packing did not finish")
    if superblock.index_offset >= source.size:
        raise Damaged("the file ends before its INDEX")
    header = read_header(source, superblock.index_offset)
    if (
        header.block_type == SOLID
        and header.codec_uuid == NONE.uuid
        and header.comp_size > superblock.index_size
    ):
        return _before_retirement(source, header, superblock.index_size)
    if header.comp_size != superblock.index_size:
        raise Damaged("the superblock and the INDEX disagree on its size")
    return header


def _before_retirement(source: Source, retired: Header, size: int) -> Header:
    """The header that an INDEX had, before the next commit made a SOLID block of it and its map.

    A backup program that reads the archive during that commit gets the old superblock, and then this block.
    """
    limits.INDEX.check("the INDEX", retired.comp_size, retired.comp_size)
    payload = read_exact(source, retired.payload_offset, retired.comp_size, "the INDEX")
    if blake3(payload).digest() != retired.content_hash:
        raise Damaged("the INDEX fails its BLAKE3 hash")
    digest, unpacked = blake3(), 0
    for piece in _unpacked(payload[:size]):
        limits.INDEX.check("the INDEX", unpacked := unpacked + len(piece), size)
        digest.update(piece)
    return retired._replace(
        block_type=INDEX,
        codec_uuid=ZSTD.uuid,
        orig_size=unpacked,
        comp_size=size,
        content_hash=digest.digest(),
    )


def check_index(source: Source, header: Header) -> None:
    """Check the INDEX against its hash alone, which takes a small part of the time that parsing does."""
    for _ in _checked_json(source, header):
        pass


def read_index(source: Source, header: Header) -> Members:
    members, root, root_hash = Members(), blake3(), None
    for part in _parts(_checked_json(source, header), FileIndex):
        if len(members) + len(part.records) > limits.MAX_MEMBERS:
            raise LimitExceeded(f"the INDEX has more than the limit of {limits.MAX_MEMBERS:,} members")
        hashes = bytearray()
        for record in part.records:
            members.append(to_member(record, hashes))
        root.update(hashes)
        root_hash = part.root_hash or root_hash
    if root_hash is None or bytes(root_hash) != root.digest():
        raise Damaged("the root hash of the INDEX does not match its records")
    return members


def read_extras(source: Source, header: Header) -> list[Extras]:
    """One for each member of an INDEX that `read_index` has accepted."""
    parts = _parts(_checked_json(source, header), IndexExtras)
    return [to_extras(record) for part in parts for record in part.records]


def _checked_json(source: Source, header: Header) -> Iterator[bytes]:
    if header.block_type != INDEX:
        raise Damaged(f"{header} is not an INDEX")
    if header.encrypted or header.codec_uuid != ZSTD.uuid:
        raise Damaged("the INDEX is not plain zstd")
    limits.INDEX.check("the INDEX", max(header.orig_size, header.comp_size), header.comp_size)
    digest, size = blake3(), 0
    for piece in _unpacked(read_exact(source, header.payload_offset, header.comp_size, "the INDEX")):
        size += len(piece)
        if size > header.orig_size:
            raise Damaged("the INDEX unpacks to more than it declares")
        digest.update(piece)
        yield piece
    if size != header.orig_size or digest.digest() != header.content_hash:
        raise Damaged("the INDEX fails its BLAKE3 hash")


def _unpacked(payload: bytes) -> Iterator[bytes]:
    stream = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(payload), read_across_frames=True)
    try:
        while piece := stream.read(PIECE_SIZE):
            yield piece
    except zstandard.ZstdError as error:
        raise Damaged(f"the INDEX cannot be unpacked: {error}") from None


def _parts(pieces: Iterable[bytes], kind: type[Part]) -> Iterator[Part]:
    """The document, cut between records into smaller documents.

    A cut is right if what precedes it parses once its brackets are closed. After a cut that does not, or
    where the JSON is spelled another way, the rest is parsed in one go.
    """
    text, cutting = bytearray(), True
    for piece in pieces:
        searched = len(text)
        text += piece
        if cutting and (cut := text.rfind(BETWEEN_RECORDS, searched) + 1):
            try:
                part = _parse(text[:cut] + b"]}", kind)
            except Damaged:
                cutting = False
            else:
                text[: cut + 1] = b'{"records":['
                yield part
        if len(text) > limits.MAX_RECORD_SIZE:
            raise LimitExceeded(
                f"a record of the INDEX is over the limit of {limits.MAX_RECORD_SIZE >> 20} MiB"
            )
    yield _parse(text, kind)


def _parse(text: bytearray, kind: type[Part]) -> Part:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Damaged(f"the INDEX is not valid: {error}") from None
