"""Where each block of a member lies in it. The index has no lengths, so they come from the headers."""

from typing import NamedTuple

from blake3 import blake3

from formats.errors import Damaged, LimitExceeded
from formats.parallel import in_threads
from formats.sixcy import limits
from formats.sixcy.codecs import Plaintext
from formats.sixcy.header import DATA, SOLID, Header, read_header
from formats.sixcy.members import REF, BlockRef, Member
from formats.source import Source, is_remote

MAX_SOLID_OVERHEAD = 16
HEADERS_AT_ONCE = 32
"""From a server, where each takes a round trip."""


class Extent(NamedTuple):
    """The bytes of a member from `start` to `end`, which are those of a block from `ref.intra_offset` on."""

    start: int
    end: int
    ref: BlockRef
    header: Header


class Layout(NamedTuple):
    extents: list[Extent]
    """The extents, in order. What they do not cover is a hole."""
    fault: str
    """Why there may be holes; empty if there are none."""


def lay_out(source: Source, member: Member, *, scanned: bool) -> Layout:
    """`scanned` says that the member comes from a scan, so that its blocks need not be adjacent."""
    if not scanned and (only := only_extent(source, member)):
        return Layout([only], "")
    refs = member.refs
    found = _headers_of(source, refs)
    headers = [header if isinstance(header, Header) else None for header in found]
    faults = (str(error) for error in found if isinstance(error, Damaged))
    fault = "the scan found no block for it" if scanned else next(faults, "")
    lengths = [header and _length(ref, header) for ref, header in zip(refs, headers, strict=True)]
    if scanned:
        starts = [header and (header.file_offset if header.block_type == DATA else 0) for header in headers]
    else:
        starts = _starts(member, headers, lengths)
    extents, position = [], 0
    for ref, header, start, length in zip(refs, headers, starts, lengths, strict=True):
        if header and length and start is not None:
            if not position <= start <= member.size - length:
                raise _wrong_size(member)
            position = start + length
            extents.append(Extent(start, position, ref, header))
    if len(extents) > 1:
        _limit_solid_overhead(member, extents)
    return Layout(extents, fault)


def only_extent(source: Source, member: Member) -> Extent | None:
    """Most members lie in one sound block, and are worth a short cut."""
    if len(member.packed_refs) != REF.size or not member.size:
        return None
    ref = BlockRef(*REF.unpack(member.packed_refs))
    try:
        header = _header_of(source, ref)
    except Damaged:
        return None
    return Extent(0, member.size, ref, header) if _length(ref, header) == member.size else None


def check_slice(ref: BlockRef, block: Plaintext) -> None:
    """A member's part of a solid block has a hash of its own."""
    part = memoryview(block)[ref.intra_offset : ref.intra_offset + ref.intra_length]
    if blake3(part).digest() != ref.content_hash:
        raise Damaged(f"its part of the block at byte {ref.archive_offset} fails its BLAKE3 hash")


def _headers_of(source: Source, refs: list[BlockRef]) -> list[Header | Damaged]:
    def header_or_fault(ref: BlockRef) -> Header | Damaged:
        try:
            return _header_of(source, ref)
        except Damaged as error:
            return error

    if len(refs) < 3 or not is_remote(source):
        return list(map(header_or_fault, refs))
    return list(in_threads(header_or_fault, refs, 4 * HEADERS_AT_ONCE, HEADERS_AT_ONCE))


def _header_of(source: Source, ref: BlockRef) -> Header:
    header = read_header(source, ref.archive_offset)
    if header.block_type == SOLID:
        if ref.intra_offset + ref.intra_length > header.orig_size:
            raise Damaged(f"the INDEX points past the end of {header}")
    elif header.block_type != DATA or ref.intra_offset or ref.intra_length not in (0, header.orig_size):
        raise Damaged(f"{header} is not of the type that the INDEX expects")
    elif header.content_hash != ref.content_hash:
        raise Damaged(f"{header} has another hash than the INDEX expects")
    return header


def _length(ref: BlockRef, header: Header) -> int:
    return ref.intra_length if header.block_type == SOLID else header.orig_size


def _starts(member: Member, headers: list[Header | None], lengths: list[int | None]) -> list[int | None]:
    """Lengths added up in order. Past a lost header, they are counted back from the member's end.

    Between two lost headers, the count starts again at a block that was written for this very place.
    """
    starts: list[int | None] = [0]
    for length in lengths:
        starts.append(None if length is None or starts[-1] is None else starts[-1] + length)
    if starts[-1] is not None:
        if starts[-1] != member.size:
            raise _wrong_size(member)
        return starts[:-1]
    starts[-1] = member.size
    for number in reversed(range(len(lengths))):
        following, length = starts[number + 1], lengths[number]
        if following is None or length is None:
            break
        starts[number] = following - length
    seen = set()
    for number, header in enumerate(headers):
        if header and starts[number] is None:
            previous, length = starts[number - 1], lengths[number - 1]
            if previous is not None and length is not None:
                starts[number] = previous + length
            elif header.block_type == DATA and header.file_id == member.id and header.offset not in seen:
                starts[number] = header.file_offset
        seen.add(header and header.offset)
    return starts[:-1]


def _limit_solid_overhead(member: Member, extents: list[Extent]) -> None:
    """Limit the solid blocks that a member draws on.

    Otherwise a member with one byte in each of many huge blocks would make a small read endless.
    """
    unpacked = sum(extent.header.orig_size for extent in extents)
    if unpacked > limits.BLOCK.most + MAX_SOLID_OVERHEAD * member.size:
        raise LimitExceeded(
            f"its {member.size:,} bytes are spread over {unpacked:,} bytes of solid blocks, "
            f"over the limit of {MAX_SOLID_OVERHEAD} times as many"
        )


def _wrong_size(member: Member) -> Damaged:
    return Damaged(f"its blocks do not add up to the {member.size} bytes that the INDEX declares")
