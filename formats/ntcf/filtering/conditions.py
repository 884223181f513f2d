"""What a filter means. Negation is pushed down to the tests, so a null simply fails them, as in SQL."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.escaping import as_utf8
from formats.ntcf.filtering import readings
from formats.ntcf.filtering.readings import Domain
from formats.ntcf.layout import bloom_digest
from formats.ntcf.vector import Value

Span = tuple[Any, Any]
"""The first and the last `Value`, both included. None leaves that end open."""


@dataclass(frozen=True)
class Within:
    """The value is in one of the spans."""

    column: int
    spans: tuple[Span, ...]
    negated: bool = False

    @cached_property
    def points(self) -> frozenset[Value]:
        return frozenset(low for low, high in self.spans if low == high)

    @cached_property
    def ranges(self) -> tuple[Span, ...]:
        return tuple((low, high) for low, high in self.spans if low != high)

    @cached_property
    def digests(self) -> Numbers:
        return np.array([bloom_digest(point) for point in self.points], np.uint64)

    def covers(self, least: Value, greatest: Value) -> bool | None:
        """Whether all values between two bounds pass or all fail. None if that depends on the value."""
        touched = False
        for low, high in self.spans:
            if (low is None or low <= least) and (high is None or greatest <= high):
                return not self.negated
            touched = touched or ((low is None or low <= greatest) and (high is None or least <= high))
        return None if touched else self.negated

    def passes(self, entries: Array) -> Mask:
        inside = self._strings_inside(entries) if entries.type == arrays.STRING else self._inside(entries)
        return ~inside if self.negated else inside

    def _inside(self, entries: Array) -> Mask:
        values = arrays.to_numpy(entries)
        if len(self.spans) == 1 and self.points and entries.type == arrays.ADDRESS:
            # numpy compares numbers ten times as fast as strings.
            halves, wanted = values.view("<u8"), np.frombuffer(self.spans[0][0], "<u8")
            inside: Mask = halves[1::2] == wanted[1]
            rows = inside.nonzero()[0]
            inside[rows] = halves[2 * rows] == wanted[0]
            return inside
        if len(self.spans) == 1:
            low, high = (None if end is None else np.array(end, values.dtype) for end in self.spans[0])
            return np.asarray((low is None or values >= low) & (high is None or values <= high))
        lows, highs = (np.array(ends, values.dtype) for ends in self._sorted_ends)
        return np.searchsorted(lows, values, "right") > np.searchsorted(highs, values, "left")

    @cached_property
    def _sorted_ends(self) -> tuple[list[Value], list[Value]]:
        """A value is in a span if more spans have begun than have ended. A list has no open spans."""
        return sorted(low for low, _ in self.spans), sorted(high for _, high in self.spans)

    def _strings_inside(self, entries: Array) -> Mask:
        inside = np.zeros(len(entries), np.bool_)
        if self.points:
            points = arrays.from_strings([point for point in self.points if isinstance(point, bytes)])
            inside |= arrays.to_mask(arrays.look_up("is_in", entries, points))
        for low, high in self.ranges:
            above = low is None or arrays.compare("greater_equal", entries, arrays.scalar(low))
            inside |= above & (high is None or arrays.compare("less_equal", entries, arrays.scalar(high)))
        return inside


@dataclass(frozen=True)
class Contains:
    column: int
    text: bytes
    negated: bool = False

    def passes(self, entries: Array) -> Mask:
        found = arrays.containing(entries, self.text)
        return ~found if self.negated else found


@dataclass(frozen=True)
class Matches:
    """An RE2 expression matches somewhere in the text, as it is shown."""

    column: int
    pattern: str
    negated: bool = False

    def passes(self, entries: Array) -> Mask:
        return np.asarray(
            arrays.matching(as_utf8(entries).view(pa.large_string()), self.pattern) != self.negated
        )


@dataclass(frozen=True)
class WithZeros:
    """The text is one of these whole numbers, followed by `.0` or more zeros."""

    column: int
    wholes: tuple[bytes, ...]
    negated: bool = False

    def covers(self, least: bytes, greatest: bytes) -> bool | None:
        may_pass = any(whole + b".0" <= greatest and least < whole + b".1" for whole in self.wholes)
        return None if may_pass else self.negated

    def passes(self, entries: Array) -> Mask:
        found = arrays.containing(entries, b".0").copy()
        options = arrays.kernels.ReplaceSubstringOptions(r"\.0+$", "", max_replacements=1)
        stems = arrays.compute(
            "replace_substring_regex", entries.filter(arrays.from_mask(found)), options=options
        )
        found[found] = arrays.to_mask(arrays.look_up("is_in", stems, arrays.from_strings(self.wholes)))
        return np.asarray(found != self.negated)


@dataclass(frozen=True)
class ByValue:
    """The text is a number or an address in one of the spans. Other text fails, negated or not.

    Zone maps and indexes go by bytes, so they say nothing about this test.
    """

    column: int
    domain: Domain
    spans: tuple[Span, ...]
    negated: bool = False

    def passes(self, entries: Array) -> Mask:
        if self.domain is Domain.ADDRESSES:
            addresses, readable = readings.addresses(entries)
            return readable & Within(self.column, self.spans, self.negated).passes(addresses)
        rows = np.flatnonzero(readings.are_numbers(entries))
        numbers, inside = readings.Decimals(arrays.take(entries, rows)), np.zeros(len(rows), np.bool_)
        for low, high in self.spans:
            inside |= (low is None or numbers.signs(low) >= 0) & (high is None or numbers.signs(high) <= 0)
        return _mask_of(rows[inside != self.negated], len(entries))


@dataclass(frozen=True)
class Has:
    """The text, or an item of the list that it is, passes one of the tests in `wanted`."""

    column: int
    wanted: "Condition"
    negated: bool = False

    def passes(self, entries: Array) -> Mask:
        items, owners = readings.items(entries)
        found = np.zeros(len(entries), np.bool_)
        for test in tests_of(self.wanted):
            assert not isinstance(test, IsNull)
            found |= test.passes(entries) | _mask_of(owners[test.passes(items)], len(entries))
        return np.asarray(found != self.negated)


@dataclass(frozen=True)
class Unreadable:
    """The text, or with `in_lists` one of its items, is not in the domain of a test by value."""

    column: int
    domain: Domain
    in_lists: bool = False
    negated: bool = False

    def passes(self, entries: Array) -> Mask:
        items, owners = readings.items(entries) if self.in_lists else (entries, np.arange(len(entries)))
        return np.asarray(_mask_of(owners[~self.domain.readable(items)], len(entries)) != self.negated)


@dataclass(frozen=True)
class IsNull:
    column: int
    negated: bool = False


@dataclass(frozen=True)
class Group:
    """All of the parts hold, or with `needs_all` false, any of them."""

    needs_all: bool
    parts: tuple["Condition", ...]


Test = Within | Contains | Matches | WithZeros | ByValue | Has | Unreadable | IsNull
Condition = Test | Group

ALWAYS = Group(True, ())
NEVER = Group(False, ())


def grouped(needs_all: bool, conditions: Iterable[Condition]) -> Condition:
    """Flattened, and stopping at the first condition that settles the answer."""
    parts: list[Condition] = []
    for condition in conditions:
        if isinstance(condition, Group) and condition.needs_all == needs_all:
            parts += condition.parts
        elif isinstance(condition, Group) and not condition.parts:
            return condition
        else:
            parts.append(condition)
    return parts[0] if len(parts) == 1 else Group(needs_all, tuple(parts))


def all_of(conditions: Iterable[Condition]) -> Condition:
    return grouped(True, conditions)


def any_of(conditions: Iterable[Condition]) -> Condition:
    return grouped(False, conditions)


def negation(condition: Condition) -> Condition:
    if isinstance(condition, Group):
        return Group(not condition.needs_all, tuple(map(negation, condition.parts)))
    return replace(condition, negated=not condition.negated)


def tests_of(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, Group):
        for part in condition.parts:
            yield from tests_of(part)
    else:
        yield condition


def changed(condition: Condition, change: Callable[[Test], Condition]) -> Condition:
    """The condition with `change(test)` in the place of each test."""
    if isinstance(condition, Group):
        return grouped(condition.needs_all, (changed(part, change) for part in condition.parts))
    return change(condition)


def _mask_of(rows: Numbers, size: int) -> Mask:
    mask = np.zeros(size, np.bool_)
    mask[rows] = True
    return mask
