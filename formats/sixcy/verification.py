"""Checks a whole archive, decoding each block once."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from formats.errors import Damaged, LimitExceeded, Unsupported
from formats.sixcy import superblock
from formats.sixcy.batches import Batches
from formats.sixcy.blocks import Blocks
from formats.sixcy.extents import MAX_SOLID_OVERHEAD, check_slice, lay_out
from formats.sixcy.header import INDEX, SOLID, Header, read_header
from formats.sixcy.members import BlockRef, Member
from formats.sixcy.recovery_map import end_of_commit, end_of_map
from formats.source import Progress, Source


def verify_blocks(
    blocks: Blocks,
    members: Sequence[Member],
    index: Header,
    check_sealing: Callable[[Header], None],
    progress: Progress,
) -> None:
    users: dict[int, str] = {}  # by a block's offset, the first member that needs it
    slices: defaultdict[int, dict[BlockRef, str]] = defaultdict(dict)
    starts = array("Q", (min((ref.archive_offset for ref in one.refs), default=0) for one in members))
    waiting = sorted(range(len(members)), key=starts.__getitem__)[::-1]

    def lay_out_up_to(offset: float) -> None:
        """Members are taken as their blocks are reached, so that the file is gone through only once."""
        while waiting and starts[waiting[-1]] <= offset:
            member = members[waiting.pop()]
            with naming(member.name):
                layout = lay_out(blocks.source, member, scanned=False)
                if layout.fault:
                    raise Damaged(layout.fault)
            for _, _, ref, header in layout.extents:
                users.setdefault(header.offset, member.name)
                if header.block_type == SOLID:
                    slices[header.offset].setdefault(ref, member.name)

    def check(job: tuple[Header, str | None]) -> int:
        header, user = job
        with naming(user):
            if user is not None or header.encrypted:  # a retired INDEX is a plain block that no member uses
                check_sealing(header)
            block = blocks.decode(header)
        parts = slices.get(header.offset, {})
        if sum(ref.intra_length for ref in parts) > MAX_SOLID_OVERHEAD * len(block):
            raise LimitExceeded(f"members overlap in {header} over the limit of {MAX_SOLID_OVERHEAD} times")
        for ref, name in parts.items():
            with naming(name):
                check_slice(ref, block)
        return header.end - header.offset

    progress(superblock.SIZE)
    with Batches[tuple[Header, str | None], int](lambda jobs: sum(map(check, jobs)), progress) as batches:
        lay_out_up_to(superblock.SIZE)
        for header in blocks_before(blocks.source, index):
            lay_out_up_to(header.end)  # that of the next block too, so that a damaged header gets a name
            batches.add((header, users.pop(header.offset, None)), header.orig_size)
        lay_out_up_to(math.inf)
        for offset, user in users.items():  # those that lie after the INDEX, or inside another block
            header = read_header(blocks.source, offset)
            batches.add((header, user), header.orig_size)
        batches.finish()


def verify_recovery_map(source: Source, index: Header) -> None:
    """The map's length shows a file that was cut short."""
    if index.end < source.size and end_of_map(source, index) is None:
        raise Damaged("the recovery map runs past the end of the file")


def blocks_before(source: Source, index: Header) -> Iterator[Header]:
    """An earlier INDEX is met if a writer died just after a commit. Its map is no block."""
    offset = superblock.SIZE
    while offset < index.offset:
        header = read_header(source, offset)
        yield header
        offset = end_of_commit(source, header) if header.block_type == INDEX else header.end


@contextmanager
def naming(member: str | None) -> Iterator[None]:
    try:
        yield
    except (Damaged, LimitExceeded, Unsupported) as error:
        if member is None:
            raise
        raise type(error)(f"{member}: {error}") from None
