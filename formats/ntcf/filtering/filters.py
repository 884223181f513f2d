"""The filter language.

filter  = clause {"or" clause}
clause  = factor {"and" factor}
factor  = "not" factor | "(" filter ")" | column test
test    = ("=" | "!=") item | ("<" | "<=" | ">" | ">=" | "~") value | "is" ["not"] "null"
        | ["not"] ("in" list | "has" (item | list) | "icontains" value | "matches" value)
list    = "(" item {"," item} ")"
item    = value [".." value]
"""

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn, cast

import pyarrow as pa

from formats.errors import InvalidInput
from formats.ntcf import arrays
from formats.ntcf.filtering import literals
from formats.ntcf.filtering.conditions import (
    Condition,
    Contains,
    Has,
    IsNull,
    Matches,
    all_of,
    any_of,
    negation,
)
from formats.ntcf.filtering.meaning import Item, Literal, Meaning
from formats.ntcf.footer import Directory
from formats.ntcf.schema import Schema, Type, legible

MAX_LENGTH = 1 << 17
MAX_DEPTH = 32
MAX_TESTS = 1024

_ANY_COLUMN = {"ip": Type.IP, "port": Type.PORT}
_WORDS = ("in", "has", "icontains", "matches")
_SEGMENTS_FOR_HINT = 8
_SPACE = re.compile(r"[\s\ufeff]*")
_QUOTED = re.compile(r"""'((?:[^']|'')*+)'|"((?:[^"]|"")*+)\"""")
_NAME = re.compile(r"""[^\s=!<>~(),'"]+""")
_OPERATOR = re.compile(r"==?|!=|<>|<=|>=|[<>~]")
_OPERATOR_SPELLINGS = {"==": "=", "<>": "!="}
_TEXT = re.compile(r"""[^\s(),'"]+""")
_VALUE = re.compile(r"""(?:\d{4}-\d\d-\d\d (?=\d\d))?(?:(?!\.\.)[^\s(),'"])+""")
_OTHER_QUOTES = "‘’“”„«`"
_NEEDS_QUOTES = re.compile(f"[=<>]|^[~{_OTHER_QUOTES}]|;$")


class Unfinished(InvalidInput):
    """The text ends in the middle of a filter."""


@dataclass(frozen=True)
class Filter:
    text: str
    condition: Condition
    is_relative: bool = False
    """Whether it has a time such as `now`, and so means something else a moment later."""
    remarks: tuple[str, ...] = ()


def parse_filter(text: str, directory: Directory, now: int) -> Filter:
    """`now` is in nanoseconds since 1970."""
    if len(text) > MAX_LENGTH:
        raise InvalidInput(f"the filter has {len(text):,} characters, over the limit of {MAX_LENGTH:,}")
    return _Parser(text, directory, now).parse()


def find_column(schema: Schema, name: str) -> int:
    """The column with this label, in any letter case if that leaves no doubt."""
    if found := columns_named(schema, name):
        return found[0]
    shown = ", ".join(schema.labels[:30]) + (", ..." if len(schema.labels) > 30 else "")
    close = difflib.get_close_matches(name[:100], [label[:100] for label in schema.labels], 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {shown}"
    raise InvalidInput(f"there is no column {name!r}; {hint}")


def find_columns(schema: Schema, names: Sequence[str]) -> Sequence[int]:
    columns = tuple(find_column(schema, name) for name in ([names] if isinstance(names, str) else names))
    if not columns or len(set(columns)) < len(columns):
        raise InvalidInput("name at least one column, and each only once")
    return columns


def quoted_name(label: str) -> str:
    """A column as a filter has to spell it."""
    return (
        label if _NAME.fullmatch(label) and label.lower() != "not" else '"' + label.replace('"', '""') + '"'
    )


def columns_named(schema: Schema, name: str) -> list[int]:
    name = legible(literals.to_bytes(name).decode(errors="surrogateescape"))
    if name in schema.labels:
        return [schema.labels.index(name)]
    found = [i for i, label in enumerate(schema.labels) if label.casefold() == name.casefold()]
    return found if len(found) == 1 else []


def _escaped(text: str) -> str:
    """An RE2 expression for just this text."""
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


class _Parser:
    def __init__(self, text: str, directory: Directory, now: int) -> None:
        self._meaning = Meaning(directory, now)
        self._remarks: list[str] = []
        self._text = text
        self._directory = directory
        self._position = 0
        self._tests = 0
        self._advance(0)

    def parse(self) -> Filter:
        condition = self._filter(0)
        if self._position < len(self._text):
            self._expected("'and', 'or' or the end")
        return Filter(self._text, condition, self._meaning.is_relative, tuple(dict.fromkeys(self._remarks)))

    def _filter(self, depth: int) -> Condition:
        return any_of(self._series("or", lambda: all_of(self._series("and", lambda: self._factor(depth)))))

    def _series(self, keyword: str, part: Callable[[], Condition]) -> list[Condition]:
        parts = [part()]
        while self._keyword(keyword):
            parts.append(part())
        return parts

    def _factor(self, depth: int) -> Condition:
        if depth > MAX_DEPTH:
            raise InvalidInput(f"the filter is nested deeper than the limit of {MAX_DEPTH}")
        if self._keyword("not"):
            return negation(self._factor(depth + 1))
        if self._symbol("("):
            condition = self._filter(depth + 1)
            self._require(")")
            return condition
        return self._test(self._columns())

    def _columns(self) -> list[int]:
        schema = self._directory.schema
        name = self._quoted()
        if name is None:
            name = self._match(_NAME) or self._expected("a column")
            if (type := _ANY_COLUMN.get(name.lower())) is not None and not columns_named(schema, name):
                others = ", ".join(self._text_with_addresses()) if type is Type.IP else ""
                hint = f"; the addresses in {others} are text, and are tested only by name" if others else ""
                if columns := [i for i, column in enumerate(schema.columns) if column.type is type]:
                    self._remarks += [f"{name} means the columns of type {type}{hint}"] if hint else []
                    return columns
                raise InvalidInput(f"there is no column of type {type}{hint}")
        return [find_column(schema, name)]

    def _text_with_addresses(self) -> list[str]:
        """The text columns whose zone maps show an address: one odd value may be all that made them text."""
        return [
            self._label(column)
            for column in range(len(self._directory.schema.columns))
            if self._type(column).is_text
            and any(
                isinstance(end, bytes) and literals.is_address(end.decode(errors="replace"))
                for segment in self._directory.segments[:_SEGMENTS_FOR_HINT]
                for end in (segment.chunks[column].minimum, segment.chunks[column].maximum)
            )
        ]

    def _test(self, columns: list[int]) -> Condition:
        if self._keyword("is"):
            negated = self._keyword("not")
            if not self._keyword("null"):
                self._expected("'null'")
            condition = any_of(map(IsNull, columns))
        elif operator := self._match(_OPERATOR):
            operator = _OPERATOR_SPELLINGS.get(operator, operator)
            negated, condition = operator == "!=", self._operation(columns, operator)
        else:
            negated = self._keyword("not")
            if not (word := next(filter(self._keyword, _WORDS), None)):
                self._expected(f"one of {'' if negated else '= != < <= > >= ~ is '}{' '.join(_WORDS)}")
            condition = self._operation(columns, word)
        self._count(len(columns))
        return negation(condition) if negated else condition

    def _operation(self, columns: list[int], operator: str) -> Condition:
        match operator:
            case "=" | "!=":
                return self._meaning.one_of(columns, [self._item(columns)])
            case "in":
                return self._meaning.one_of(columns, self._list(columns))
            case "has":
                is_list = self._text.startswith("(", self._position)
                wanted = self._meaning.one_of(
                    columns, self._list(columns) if is_list else [self._item(columns)]
                )
                return Has(columns[0], wanted) if self._type(columns[0]).is_text else wanted
            case "~" | "icontains" | "matches":
                return self._search(columns[0], operator)
        return self._meaning.compared(columns, operator, self._value())

    def _search(self, column: int, operator: str) -> Condition:
        type = self._type(column)
        if not type.is_text:
            hint = "a prefix such as 10.0.0.0/8" if type is Type.IP else "a range such as a..b"
            raise InvalidInput(
                f"{operator} searches text, not the {type} column {self._label(column)}; use = with {hint}"
            )
        text = self._quoted()
        if text is None:
            text = self._match(_TEXT) or self._expected("a value")
            if text[0] in _OTHER_QUOTES:
                raise InvalidInput(f"put {text!r} in plain 'quotes'")
        readings = [reading for reading, _ in literals.spans_of(type, text)]
        if operator == "~":
            return any_of(Contains(column, reading) for reading in readings)
        shown = [reading.decode(errors="backslashreplace") for reading in readings]
        test = Matches(
            column, shown[-1] if operator == "matches" else f"(?i){'|'.join(map(_escaped, shown))}"
        )
        try:
            test.passes(arrays.from_strings([b""]))
        except pa.ArrowInvalid as error:
            cause = str(error).removeprefix("Invalid regular expression: ")
            raise InvalidInput(f"{text[:200]!r} is not an RE2 expression: {cause[:200]}") from None
        return test

    def _list(self, columns: list[int]) -> list[Item]:
        self._require("(")
        items = [self._item(columns)]
        while self._symbol(","):
            items.append(self._item(columns))
        self._require(")")
        return items

    def _item(self, columns: list[int]) -> Item:
        start = self._position
        first = self._value()
        last = self._value() if self._symbol("..") else None
        if last and self._type(columns[0]).is_text:
            self._count(1)  # ranges of text are tried one by one
        return Item(self._text[start : self._position].strip(), first, last)

    def _value(self) -> Literal:
        if (text := self._quoted()) is not None:
            return Literal(text, is_quoted=True)
        text = self._match(_VALUE) or self._expected("a value")
        if text.lower() == "null":
            raise InvalidInput("nothing equals null; write 'is null', or put the word in 'quotes'")
        if _NEEDS_QUOTES.search(text):
            raise InvalidInput(
                f"if {text!r} is one value, put it in plain 'quotes'; join tests with 'and' or 'or'"
            )
        return Literal(text)

    def _type(self, column: int) -> Type:
        return self._directory.schema.columns[column].type

    def _label(self, column: int) -> str:
        return self._directory.schema.labels[column]

    def _count(self, tests: int) -> None:
        self._tests += tests
        if self._tests > MAX_TESTS:
            raise InvalidInput(f"the filter has more tests than the limit of {MAX_TESTS:,}; use 'in (...)'")

    def _quoted(self) -> str | None:
        quote = self._text[self._position : self._position + 1]
        if quote not in ("'", '"'):
            return None
        if not (text := self._match(_QUOTED)):
            raise Unfinished(f"the quote at character {self._position + 1} of the filter is never closed")
        return text[1:-1].replace(quote * 2, quote)

    def _keyword(self, word: str) -> bool:
        match = _NAME.match(self._text, self._position)
        return bool(match and match[0].lower() == word and self._match(_NAME))

    def _symbol(self, symbol: str) -> bool:
        if found := self._text.startswith(symbol, self._position):
            self._advance(self._position + len(symbol))
        return found

    def _require(self, symbol: str) -> None:
        if not self._symbol(symbol):
            self._expected(f"'{symbol}'")

    def _match(self, pattern: re.Pattern[str]) -> str | None:
        if not (match := pattern.match(self._text, self._position)):
            return None
        self._advance(match.end())
        return match[0]

    def _advance(self, position: int) -> None:
        self._position = cast(re.Match[str], _SPACE.match(self._text, position)).end()

    def _expected(self, what: str) -> NoReturn:
        if rest := self._text[self._position : self._position + 30]:
            raise InvalidInput(
                f"expected {what} at character {self._position + 1} of the filter, before {rest!r}"
            )
        raise Unfinished(f"expected {what} at the end of the filter")
