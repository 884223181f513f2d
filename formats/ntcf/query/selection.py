"""The rows of a table that meet a condition, found by reading as little as possible (section 12)."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from formats.blocking import may_block
from formats.cache import Cache
from formats.ntcf.arrays import Mask, Numbers
from formats.ntcf.decoding.chunk import zone
from formats.ntcf.decoding.indexes import Index, rows_of
from formats.ntcf.filtering.conditions import (
    ALWAYS,
    NEVER,
    Condition,
    Group,
    IsNull,
    Test,
    Within,
    WithZeros,
    all_of,
    changed,
)
from formats.ntcf.filtering.filters import Filter
from formats.ntcf.store import Store
from formats.ntcf.vector import Block, Handful

T = TypeVar("T")

MAX_INVERTED_KEYS = 256
"""Keys are found by walking the index, so with more of them it is quicker to decode the column."""

ANSWERS = Cache(16 << 20)
"""The counts, sizes and short texts of all tables.

They are small and slow to work out, so they have a cache of their own, where columns cannot push them out.
"""

_NO_ROWS = np.zeros(0, np.uint32)


@dataclass(frozen=True, slots=True)
class _Kept(Generic[T]):
    value: T

    @property
    def nbytes(self) -> int:
        """Most answers are small, and then the key and the objects around them weigh most."""
        value: Any = self.value
        return 512 + (len(value) if isinstance(value, bytes) else getattr(value, "nbytes", 0))


Work = Callable[["Selection", int], T]
"""What is found in one segment. It and its result must pickle, as it may be done on a cluster."""
Combine = Callable[[Iterable[T]], T]
"""Makes one result of those of several segments, which come in order."""


class Workers(Protocol):
    def each(self, selection: "Selection", work: Work[T], combine: Combine[T]) -> Iterator[T]: ...


class _OwnThreads:
    def each(self, selection: "Selection", work: Work[T], combine: Combine[T]) -> Iterator[T]:
        return selection.store.in_order(partial(work, selection), selection.segments())


class Selection:
    """Holds no rows itself: answers are kept in the cache by question, for any equal selection to find."""

    def __init__(
        self,
        store: Store,
        condition: Condition = ALWAYS,
        filters: tuple[Filter, ...] = (),
        workers: Workers | None = None,
    ) -> None:
        """`filters` are those that a person put, and are part of `condition`."""
        self.store = store
        self.filters = filters
        self.condition = condition
        self._workers = workers or _OwnThreads()
        self.key = (store.key, hashlib.blake2b(ascii(condition).encode(), digest_size=16).digest())

    def narrowed(self, condition: Condition) -> "Selection":
        return self.instead(all_of([self.condition, condition]))

    def instead(self, condition: Condition) -> "Selection":
        return Selection(self.store, condition, self.filters, self._workers)

    def filtered(self, filter: Filter) -> "Selection":
        condition = all_of([self.condition, filter.condition])
        return Selection(self.store, condition, (*self.filters, filter), self._workers)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(filter.text for filter in self.filters)

    def each(self, work: Work[T], combine: Combine[T]) -> Iterator[T]:
        """The results for the segments that may have selected rows, in order. Some may come combined."""
        return self._workers.each(self, work, combine)

    def answer(self, question: Hashable, work: Callable[[], T], cache: Cache | None = None) -> T:
        """The result of `work`, done once. One that can be large belongs in the store's `cache`."""
        return (cache or ANSWERS).get(self.key_of(question), lambda: _Kept(work())).value

    def known_answer(self, question: Hashable) -> Any:
        kept = ANSWERS.peek(self.key_of(question))
        return kept and kept.value

    def key_of(self, question: Hashable) -> Hashable:
        """Return a cache key for an answer that changes as the table grows."""
        return (self.key, "answer", len(self.store.segments), question)

    def count(self) -> int:
        if self.condition == ALWAYS:
            return self.store.rows
        return self.answer("count", lambda: sum(self.each(Selection.count_in, _added)))

    def known_count(self) -> int | None:
        return self.count() if self.condition == ALWAYS else cast(int | None, self.known_answer("count"))

    def count_in(self, segment: int) -> int:
        picks = self.picks(segment)
        return self.store.segments[segment].rows if picks is None else len(picks)

    def segments(self, start: int = 0) -> list[int]:
        """The segments from `start` on that the zone maps do not rule out."""
        may_block()

        def find() -> Numbers:
            store, condition = self.store, self.condition
            numbers = (
                number
                for number, segment in enumerate(store.segments[start:], start)
                if segment.rows and _Search(store, number).by_zone_maps(condition) != NEVER
            )
            return np.fromiter(numbers, np.uint32)

        return cast(list[int], self.answer(("segments", start), find).tolist())

    def picks(self, segment: int) -> Numbers | None:
        """The positions of the selected rows in a segment. None stands for all of them."""
        search = _Search(self.store, segment)
        condition = search.by_zone_maps(self.condition)
        if condition in (ALWAYS, NEVER):
            return None if condition == ALWAYS else _NO_ROWS
        if (kept := self.store.cache.peek((self.key, segment))) is None:
            may_block()
            self.store.cache.put((self.key, segment), kept := _Kept(search.picks(condition)))
        return cast("Numbers | None", kept.value)

    def block(self, segment: int, columns: Sequence[int]) -> Block | None:
        """These columns of a segment's selected rows, if there are any."""
        picks = self.picks(segment)
        return None if picks is not None and not len(picks) else self.store.block(segment, columns, picks)

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        for some in self.each(partial(_blocks_in, columns), _end_to_end):
            yield from some


def _added(counts: Iterable[int]) -> int:
    return sum(counts)


def _blocks_in(columns: Sequence[int], selection: Selection, segment: int) -> list[Block]:
    block = selection.block(segment, columns)
    return [block] if block else []


def _end_to_end(lists: Iterable[list[Block]]) -> list[Block]:
    """These are sent back from a cluster, so the entries of the rows that were not selected are dropped."""
    return [
        block if type(block) is Handful else [one.compact() for one in block]
        for blocks in lists
        for block in blocks
    ]


class _Search:
    """Tests one condition on one segment, by the cheapest means that can answer it."""

    def __init__(self, store: Store, segment: int) -> None:
        self._store = store
        self._segment = segment
        self._rows = store.segments[segment].rows
        self._chunks = store.segments[segment].chunks
        self._indexes: dict[int, Index | None] = {}

    def by_zone_maps(self, condition: Condition) -> Condition:
        return _simplified(condition, self._zone_verdict)

    def picks(self, condition: Condition) -> Numbers | None:
        if (condition := _simplified(condition, self._bloom_verdict)) == NEVER:
            return _NO_ROWS
        mask = self._mask(condition)
        rows = mask.nonzero()[0]
        return None if len(rows) == len(mask) else rows.astype(np.uint32)

    def _zone_verdict(self, test: Test) -> bool | None:
        entry = self._chunks[test.column]
        if isinstance(test, IsNull):
            return (entry.non_null == 0) != test.negated if entry.non_null in (0, self._rows) else None
        if not entry.non_null:
            return False
        if isinstance(test, WithZeros):
            return self._unless_nulls(
                test, test.covers(cast(bytes, entry.minimum), cast(bytes, entry.maximum))
            )
        if not isinstance(test, Within):
            return None
        return self._unless_nulls(
            test, test.covers(*zone(self._store.schema.columns[test.column].type, entry))
        )

    def _bloom_verdict(self, test: Test) -> bool | None:
        if isinstance(test, Within) and self._suits_index(test):
            with self._store.placed(self._segment, test.column):
                index = self._index(test.column)
                if index and not index.bloom().may_hold_any(test.digests):
                    return self._unless_nulls(test, test.negated)
        return None

    def _index(self, column: int) -> Index | None:
        if column not in self._indexes:
            self._indexes[column] = self._store.index(self._segment, column)
        return self._indexes[column]

    def _unless_nulls(self, test: Test, verdict: bool | None) -> bool | None:
        """Drop a verdict of "all pass" if the column has nulls: it does not say which rows those are."""
        return None if verdict and self._has_nulls(test) else verdict

    def _has_nulls(self, test: Test) -> bool:
        return self._chunks[test.column].non_null < self._rows

    def _suits_index(self, test: Within) -> bool:
        return not test.ranges and not self._store.is_decoded(self._segment, test.column)

    def _mask(self, condition: Condition) -> Mask:
        if isinstance(condition, Group):
            mask = np.full(self._rows, condition.needs_all)
            for part in condition.parts:
                mask = mask & self._mask(part) if condition.needs_all else mask | self._mask(part)
                if not mask.any() if condition.needs_all else mask.all():
                    break
            return mask
        if isinstance(condition, Within) and (posted := self._posted(condition)) is not None:
            return posted
        vector = self._store.searched(self._segment, condition.column)
        if isinstance(condition, IsNull):
            return np.asarray(vector.present == condition.negated)
        return vector.where(condition.passes(vector.entries))

    def _posted(self, test: Within) -> Mask | None:
        """The answer of the inverted index, if it has one. It does not say which rows are null."""
        if not self._suits_index(test) or (test.negated and self._has_nulls(test)):
            return None
        with self._store.placed(self._segment, test.column):
            index = self._index(test.column)
            if not index or not index.is_inverted or index.key_count() > MAX_INVERTED_KEYS:
                return None
            wanted = {point if isinstance(point, bytes) else point % (1 << 64) for point in test.points}
            mask = np.full(self._rows, test.negated)
            for key, posting in index.postings():
                if key in wanted:
                    mask[rows_of(posting)] = not test.negated
            return mask


def _simplified(condition: Condition, verdict: Callable[[Test], bool | None]) -> Condition:
    """What is left of a condition without the tests that `verdict` settles for every row."""
    return changed(condition, lambda test: {None: test, True: ALWAYS, False: NEVER}[verdict(test)])
