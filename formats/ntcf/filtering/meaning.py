"""What a typed test means on a column of a given type.

NTCF has no decimals, negative numbers or lists, and one odd value makes a column text. So on a text column, a
number or a network that is not in quotes is compared by value.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from formats.errors import InvalidInput
from formats.ntcf.filtering import literals
from formats.ntcf.filtering.conditions import ByValue, Condition, Span, Within, WithZeros, any_of
from formats.ntcf.filtering.readings import NUMBER, Domain
from formats.ntcf.footer import Directory
from formats.ntcf.schema import MAX_PORT, MAX_UINT, Type


@dataclass(frozen=True)
class Literal:
    text: str
    is_quoted: bool = False

    @property
    def number(self) -> Decimal | None:
        return Decimal(self.text) if not self.is_quoted and re.fullmatch(NUMBER, self.text) else None

    @property
    def network(self) -> Span | None:
        """The addresses of a prefix, or a single one."""
        try:
            return None if self.is_quoted else literals.spans_of(Type.IP, self.text)[0]
        except InvalidInput:
            return None


@dataclass(frozen=True)
class Item:
    """A value, or the range from `first` to `last`."""

    spelling: str
    first: Literal
    last: Literal | None = None


class Meaning:
    def __init__(self, directory: Directory, now: int) -> None:
        self._directory = directory
        self._now = now
        self.is_relative = False
        """Whether a test had a time such as `now`."""

    def one_of(self, columns: list[int], items: Sequence[Item]) -> Condition:
        """One of the columns, which are of one type, has one of the items."""
        if self._type(columns).is_text:
            return self._one_of_text(columns[0], items)
        spans = tuple(span for item in items for span in self._item_spans(columns, item))
        return any_of(Within(column, spans) for column in columns)

    def compared(self, columns: list[int], operator: str, value: Literal) -> Condition:
        """`<` is the negation of `>=`, and `>` that of `<=`."""
        from_below, negated = operator in ("<", ">="), operator in ("<", ">")
        domain, (low, high) = self._ends(columns, value, value)
        span = (low, None) if from_below else (None, high)
        if domain and self._type(columns).is_text:
            return ByValue(columns[0], domain, (span,), negated)
        return any_of(Within(column, _whole(span) if domain else (span,), negated) for column in columns)

    def _one_of_text(self, column: int, items: Sequence[Item]) -> Condition:
        spans: dict[Domain | None, list[Span]] = {None: [], Domain.NUMBERS: [], Domain.ADDRESSES: []}
        wholes = []
        for item in items:
            if item.last:
                domain, span = self._range([column], item, item.last)
                spans[domain].append(span)
                continue
            spans[None] += self._spans([column], item.first)  # a cell may itself be a prefix, as in a route
            if "/" in item.first.text and (network := item.first.network):
                spans[Domain.ADDRESSES].append(network)
            elif not item.first.is_quoted and re.fullmatch("-?[0-9]+", item.first.text):
                wholes.append(item.first.text.encode())
        tests: list[Condition] = [
            ByValue(column, domain, tuple(some)) if domain else Within(column, tuple(some))
            for domain, some in spans.items()
            if some
        ]
        return any_of([*tests, WithZeros(column, tuple(wholes))] if wholes else tests)

    def _item_spans(self, columns: list[int], item: Item) -> Sequence[Span]:
        if not item.last:
            return self._spans(columns, item.first)
        domain, span = self._range(columns, item, item.last)
        return _whole(span) if domain else [span]

    def _range(self, columns: list[int], item: Item, last: Literal) -> tuple[Domain | None, Span]:
        domain, (low, high) = self._ends(columns, item.first, last)
        is_plain = re.fullmatch(r"""(\w+|['"].*['"])\s*\.\.\s*(\w+|['"].*['"])""", item.spelling, re.DOTALL)
        if "..." in item.spelling if domain else self._type(columns).is_text and not is_plain:
            raise InvalidInput(f"{item.spelling!r} could be a range or one value; put each value in 'quotes'")
        if low > high:
            raise InvalidInput(f"the range {item.spelling!r} ends before it starts")
        return domain, (low, high)

    def _ends(self, columns: list[int], first: Literal, last: Literal) -> tuple[Domain | None, Span]:
        """The span between two values. It has a domain if they are not of the columns' own type."""
        type = self._type(columns)
        are_digits = first.text.isdigit() and last.text.isdigit()
        if type.is_text or (type in (Type.UINT, Type.PORT) and not are_digits):
            if first.number is not None and last.number is not None:
                return Domain.NUMBERS, (first.number, last.number)
            if type.is_text and first.network and last.network:
                return Domain.ADDRESSES, (first.network[0], last.network[1])
        return None, (self._spans(columns, first)[0][0], self._spans(columns, last)[0][1])

    def _spans(self, columns: list[int], value: Literal) -> list[Span]:
        try:
            if self._type(columns) is Type.TIMESTAMP and (span := literals.relative(value.text, self._now)):
                self.is_relative = True
                return [span]
            return value_spans(self._directory, columns, value.text)
        except InvalidInput as error:
            raise InvalidInput(f"{self._directory.schema.labels[columns[0]]}: {error}") from None

    def _type(self, columns: list[int]) -> Type:
        return self._directory.schema.columns[columns[0]].type


def value_spans(directory: Directory, columns: list[int], text: str) -> list[Span]:
    """What `text` stands for in these columns, which are of one type."""
    type = directory.schema.columns[columns[0]].type
    spans = literals.spans_of(type, text)
    if type is Type.PORT and spans[0][0] > MAX_PORT:
        # Some files hold such ports all the same, and those rows must be within reach.
        maxima = (segment.chunks[column].maximum for segment in directory.segments for column in columns)
        if not any(isinstance(maximum, int) and maximum > MAX_PORT for maximum in maxima):
            raise InvalidInput(f"{text!r} is not a port from 0 to {MAX_PORT}")
    return spans


def _whole(span: Span) -> tuple[Span, ...]:
    """The unsigned integers in a span of decimals."""
    low = 0 if span[0] is None else max(0, math.ceil(span[0]))
    high = MAX_UINT if span[1] is None else min(MAX_UINT, math.floor(span[1]))
    return ((low, high),) if low <= high else ()
