"""Random access to a format that has none.

No block's decoded size is stored, and one hash covers everything, so the content is first decoded in
order. That pass notes where each page lies. A page that has left the cache comes back from the spill file,
or else from the start of its own span.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from xxhash import xxh3_64_intdigest

from formats.blocking import Lock, may_block
from formats.cache import Cache
from formats.errors import Damaged
from formats.slz.decoding import PAGE_SIZE, PAGES_AHEAD, Check, Cursor, Plan, checked_pages, make_plan
from formats.slz.layout import Layout
from formats.slz.spill import Spill
from formats.source import Closing, Progress

SMALL_FILE = 4 << 20
"""A file up to this size gets no spill file."""
LONG_SPAN = 32 << 20
"""A span longer than this is too slow to decode again for the sake of one page."""
PAGES_BEHIND = 8
"""How many pages of a large file a pass leaves in the cache. More would push other files out."""
CHECKED_PAGES = 1024
"""Of a large file, the check spills this many pages, so that the read which follows need not decode them."""


class Reader(Closing):
    """The content, as a `Source`.

    The first read decodes all of it, and checks the size and the hash. With `verify_late`, bytes are given as
    they are decoded, and only the last ones wait for that check. Once damage is found, every read fails.
    """

    def __init__(self, layout: Layout, cache: Cache, max_dictionary: int, *, verify_late: bool) -> None:
        super().__init__()
        self.size = layout.size
        self.damage: str | None = None
        """What is wrong with the file, once that is known."""
        self._may_serve = verify_late  # or else not before the hash has been checked
        self._plan: Plan = make_plan(layout, max_dictionary)
        self._cache = cache
        self._is_large = self.size > cache.capacity // 4
        self._key = object()
        self._spill = Spill()

        self._first_lock = Lock()  # held by whoever moves the first pass on; the arrays only grow
        self._first: Cursor | None = None
        self._check = Check(layout.trailer)
        self._spans = array("L")  # for each page so far: its span, its checksum, and where it ends
        self._checksums = array("Q")
        self._ends = array("Q")

        self._again_lock = Lock()  # held by whoever decodes a page again
        self._again: Cursor | None = None
        self._again_next = 0
        self._again_began = 0

    @property
    def repaired(self) -> int:
        """How many bytes of the trailer Reed-Solomon had to put right."""
        return self._plan.layout.trailer.repaired

    def read_at(self, offset: int, length: int) -> bytes:
        if self.damage:
            raise Damaged(self.damage)
        try:
            return b"".join(self._slices(offset, min(offset + length, self.size)))
        except Damaged as error:
            self.damage = str(error)
            raise

    def stream(self) -> Iterator[bytes]:
        """All the content in order. Nothing is kept, so this needs no cache and no temporary file."""
        if not self._may_serve:
            self.verify()
        yield from self._pages()

    def verify(self, progress: Progress = lambda count: None) -> None:
        """Decode everything and check it. The progress adds up to the size of the .slz file."""
        total, decoded, reported = self._plan.layout.source.size, 0, 0
        for page in self._pages():
            decoded += len(page)
            done = total * decoded // self.size if self.size else total
            progress(done - reported)
            reported = done
        self._may_serve = True

    def own(self, resources: ExitStack) -> None:
        self._resources.push(resources)

    def close(self) -> None:
        with self._first_lock, self._again_lock:
            for cursor in filter(None, (self._first, self._again)):
                cursor.stop()
            self._first = self._again = None
        for number in range(len(self._ends)):
            self._cache.discard((self._key, number))
        self._spill.close()
        super().close()

    def _pages(self) -> Iterator[bytes]:
        may_block()
        try:
            yield from checked_pages(self._plan)
        except Damaged as error:
            self.damage = str(error)
            raise

    def _slices(self, offset: int, end: int) -> Iterator[memoryview]:
        if self.size == 0 or not self._may_serve:
            self._reach(self.size)
            self._may_serve = True
        while offset < end:
            self._reach(offset + 1)
            number = bisect_right(self._ends, offset)
            page = self._cache.get((self._key, number), partial(self._recover, number))
            self._forget_behind(number)
            start = self._ends[number] - len(page)
            yield memoryview(page)[offset - start : end - start]
            offset = self._ends[number]

    def _reach(self, end: int) -> None:
        """Take the first pass as far as `end`."""

        def is_short() -> bool:
            return not self._ends or self._ends[-1] < end

        while is_short():
            may_block()
            with self._first_lock:
                if self.damage:
                    raise Damaged(self.damage)
                if is_short():
                    # A look at a file's start should cost little, so reading ahead grows with the offset.
                    self._advance(ahead=4 * (end // PAGE_SIZE))

    def _advance(self, ahead: int) -> None:
        number = len(self._ends)
        cursor, self._first = self._first, None  # after an error, such as EIO, the next read starts a new one
        if cursor is None:
            cursor = Cursor(self._plan, self._spans[-1] if number else 0)
            for _ in range(self._first_page_of(cursor.span), number):
                cursor.take(ahead)
        try:
            span, page = self._check.admit(cursor, ahead)
        except Damaged as error:
            self.damage = str(error)
            raise
        is_only_checked = self._is_large and not self._may_serve
        if not is_only_checked:
            self._cache.put((self._key, number), page)
        self._spans.append(span)
        self._checksums.append(xxh3_64_intdigest(page))
        self._ends.append(self._check.seen)
        self._first = cursor
        self._forget_behind(number)
        if self.size > SMALL_FILE and ((is_only_checked and number < CHECKED_PAGES) or self._is_long(span)):
            self._spill.put(number, page)

    def _forget_behind(self, number: int) -> None:
        if self._is_large:
            self._cache.discard((self._key, number - PAGES_BEHIND))

    def _recover(self, number: int) -> bytes:
        if page := self._spill.get(number):
            return page
        with self._again_lock:
            return self._cache.peek((self._key, number)) or self._decode_again(number)

    def _decode_again(self, wanted: int) -> bytes:
        span = self._spans[wanted]
        cursor, self._again = self._again, None
        if cursor is None or not self._first_page_of(span) <= self._again_next <= wanted:
            if cursor:
                cursor.stop()
            cursor = Cursor(self._plan, span)
            self._again_next, self._again_began = self._first_page_of(span), span
        # Reads that run on into further spans are sequential: they want speed, and will not be back.
        sequential = span != self._again_began
        for number in range(self._again_next, wanted + 1):
            page = cursor.take(PAGES_AHEAD if sequential else 0) or b""
            if xxh3_64_intdigest(page) != self._checksums[number]:
                raise Damaged("the file changed while it was being read")
            self._cache.put((self._key, number), page)
            if self.size > SMALL_FILE and (not sequential or self._is_long(span)):
                self._spill.put(number, page)
        self._again, self._again_next = cursor, wanted + 1
        return page

    def _first_page_of(self, span: int) -> int:
        return bisect_left(self._spans, span)

    def _is_long(self, number: int) -> bool:
        """Whether a span is the whole file, or likely to hold more than `LONG_SPAN`."""
        spans, layout = self._plan.spans, self._plan.layout
        share = (spans[number].end - spans[number].start) / (layout.end - layout.start)
        return len(spans) == 1 or share * self.size > LONG_SPAN
