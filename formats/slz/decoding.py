"""The content as pages, in order, with several blocks decoded at once (section 10.2)."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from blake3 import blake3

from formats.errors import Damaged, LimitExceeded
from formats.slz import codec
from formats.slz.ahead import WORKERS, Ahead
from formats.slz.header import Header
from formats.slz.layout import BLOCK_SIZE, MAX_RATIO, Layout, Span
from formats.slz.trailer import Trailer

PAGE_SIZE = 1 << 20
READ_SIZE = 1 << 18
MAX_DICTIONARY = 1 << 30

PAGES_AHEAD = 24
"""How many pages of each span are decoded ahead.

A whole block of the usual size must fit, or two blocks could not be decoded at once.
"""
PARALLEL_MEMORY = 192 << 20
"""The memory for the dictionaries and the waiting pages of all the spans that are being decoded."""


@dataclass(frozen=True)
class Plan:
    """All that decoding needs to know."""

    layout: Layout
    header: Header
    spans: list[Span]

    @property
    def blocks(self) -> int:
        return sum(span.blocks for span in self.spans)

    @property
    def window(self) -> int:
        return codec.window_for(self.header, self.layout.size)

    def pages(self, span: Span) -> Iterator[bytes]:
        """A span's content. All pages but its last are full, so that they come out the same each time."""
        return _paged(
            piece for block in self.layout.blocks(span.start, span.end) for piece in self._block(*block)
        )

    def _block(self, start: int, end: int) -> Iterator[bytes]:
        read_at = self.layout.source.read_at
        packed = (read_at(at, min(READ_SIZE, end - at)) for at in range(start, end, READ_SIZE))
        window = min(self.window, codec.window_for(self.header, (end - start) * MAX_RATIO))
        try:
            yield from codec.decode(packed, self.header, window)
        except Damaged as error:
            raise Damaged(f"the block at byte {start - BLOCK_SIZE.size:,} is damaged: {error}") from None


def _paged(pieces: Iterable[bytes]) -> Iterator[bytes]:
    parts: list[memoryview] = []
    missing = PAGE_SIZE
    for piece in pieces:
        rest = memoryview(piece)
        while len(rest) >= missing:
            yield b"".join([*parts, rest[:missing]])
            parts, rest, missing = [], rest[missing:], PAGE_SIZE
        if rest:
            parts.append(rest)
            missing -= len(rest)
    if parts:
        yield b"".join(parts)


def make_plan(layout: Layout, max_dictionary: int) -> Plan:
    """Check all that can be checked without decoding, and settle what the header means."""
    spans = layout.spans()
    _ = layout.trailer.digest
    plans = [Plan(layout, header, spans) for header in layout.headers]
    usable = [plan for plan in plans if plan.window <= max_dictionary]
    if not usable:
        raise LimitExceeded(
            f"the file needs a dictionary of {plans[0].window:,} bytes, and the limit is {max_dictionary:,}"
        )
    if len(usable) > 1:  # the wrong reading may decode cleanly, and then only the hash tells
        try:
            deque(checked_pages(usable[0]), maxlen=0)
        except Damaged:
            return usable[1]
    return usable[0]


class Cursor:
    """A place in the content that moves forward, for one thread at a time."""

    def __init__(self, plan: Plan, span: int = 0) -> None:
        self.span = span
        """The number of the span that the last page came from."""
        self._plan = plan
        self._under_way: deque[Ahead] = deque()
        each = plan.window + PAGES_AHEAD * PAGE_SIZE
        self._most_under_way = max(1, min(WORKERS + 1, PARALLEL_MEMORY // each))

    def take(self, ahead: int = PAGES_AHEAD) -> bytes | None:
        """The next page, or None after the last. Workers get up to `ahead` pages of each next span ready."""
        while self.span < len(self._plan.spans):
            wanted = self.span + (self._most_under_way if ahead else 1)
            for span in self._plan.spans[self.span + len(self._under_way) : wanted]:
                self._under_way.append(Ahead(self._plan.pages(span)))
            idle = WORKERS  # earlier spans come first, or all would end together and then wait to be read
            for pages in self._under_way:
                idle -= pages.allow(min(ahead, PAGES_AHEAD) if idle else 0)
            if page := self._under_way[0].take():
                return page
            self._under_way.popleft()
            self.span += 1
        return None

    def stop(self) -> None:
        while self._under_way:
            self._under_way.pop().allow(0)


class Check:
    """Compares the content with the trailer as it goes by."""

    def __init__(self, trailer: Trailer) -> None:
        self.seen = 0
        self._trailer = trailer
        self._hash = blake3()

    def admit(self, cursor: Cursor, ahead: int = PAGES_AHEAD) -> tuple[int, bytes]:
        """The cursor's next page, and its span. The last page is given only if all the content is right.

        The only page of an empty file is empty. If this raises, nothing was counted.
        """
        size = self._trailer.size
        page = cursor.take(ahead) or b""
        span, seen = cursor.span, self.seen + len(page)
        if seen > size or (seen == size and cursor.take(ahead)):
            raise Damaged(f"the blocks hold more than the {size:,} bytes that the trailer declares")
        if seen < size and not page:
            raise Damaged(f"the blocks hold {seen:,} bytes, but the trailer declares {size:,}")
        self._hash.update(page)
        self.seen = seen
        if seen == size and self._hash.digest() != self._trailer.digest:
            raise Damaged("the content does not match its BLAKE3 hash")
        return span, page


def checked_pages(plan: Plan) -> Iterator[bytes]:
    """All the content, once, keeping nothing."""
    cursor, check = Cursor(plan), Check(plan.layout.trailer)
    try:
        while True:
            yield check.admit(cursor)[1]
            if check.seen == plan.layout.size:
                return
    finally:
        cursor.stop()
