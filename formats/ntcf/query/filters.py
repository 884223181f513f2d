"""The filter language.

filter  = clause {"or" clause}
clause  = factor {"and" factor}
factor  = "not" factor | "(" filter ")" | column test
test    = ("=" | "!=") item | ("<" | "<=" | ">" | ">=" | "~") value
        | ["not"] "in" "(" item {"," item} ")" | "is" ["not"] "null"
item    = value [".." value]
"""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

from formats.errors import InvalidInput
from formats.ntcf.footer import Footer
from formats.ntcf.query import literals
from formats.ntcf.query.conditions import Condition, Contains, IsNull, Span, Within, all_of, any_of, negation
from formats.ntcf.schema import Schema, Type, legible

MAX_LENGTH = 1 << 17
MAX_DEPTH = 32
MAX_TESTS = 1024

_ANY_COLUMN = {"ip": Type.IP, "port": Type.PORT}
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


def parse_filter(text: str, footer: Footer) -> Condition:
    if len(text) > MAX_LENGTH:
        raise InvalidInput(f"the filter has {len(text):,} characters, over the limit of {MAX_LENGTH:,}")
    return _Parser(text, footer).parse()


def find_column(schema: Schema, name: str) -> int:
    """The column with this label, in any letter case if that leaves no doubt."""
    if found := _named(schema, name):
        return found[0]
    shown = ", ".join(schema.labels[:30]) + (", ..." if len(schema.labels) > 30 else "")
    close = difflib.get_close_matches(name[:100], [label[:100] for label in schema.labels], 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {shown}"
    raise InvalidInput(f"there is no column {name!r}; {hint}")


def find_columns(schema: Schema, names: Sequence[str] | None) -> Sequence[int]:
    """Return the positions of the named columns, or of all of them if `names` is None."""
    if names is None:
        return range(len(schema.columns))
    columns = tuple(find_column(schema, name) for name in ([names] if isinstance(names, str) else names))
    if not columns or len(set(columns)) < len(columns):
        raise InvalidInput("name at least one column, and each only once")
    return columns


def quoted_name(label: str) -> str:
    """A column as a filter has to spell it."""
    return (
        label if _NAME.fullmatch(label) and label.lower() != "not" else '"' + label.replace('"', '""') + '"'
    )


def value_spans(footer: Footer, columns: list[int], text: str) -> list[Span]:
    """What `text` stands for in these columns, which are of one type."""
    type = footer.schema.columns[columns[0]].type
    spans = literals.spans_of(type, text)
    if type is Type.PORT and spans[0][0] > literals.MAX_PORT:
        # Some files hold such ports all the same, and those rows must be within reach.
        maxima = (segment.chunks[column].maximum for segment in footer.segments for column in columns)
        if not any(cast(int, maximum) > literals.MAX_PORT for maximum in maxima):
            raise InvalidInput(f"{text!r} is not a port from 0 to {literals.MAX_PORT}")
    return spans


def _named(schema: Schema, name: str) -> list[int]:
    name = legible(literals.to_bytes(name).decode(errors="surrogateescape"))
    if name in schema.labels:
        return [schema.labels.index(name)]
    found = [i for i, label in enumerate(schema.labels) if label.casefold() == name.casefold()]
    return found if len(found) == 1 else []


class _Parser:
    def __init__(self, text: str, footer: Footer) -> None:
        self._text = text
        self._footer = footer
        self._position = 0
        self._tests = 0
        self._advance(0)

    def parse(self) -> Condition:
        condition = self._filter(0)
        if self._position < len(self._text):
            self._expected("'and', 'or' or the end")
        return condition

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
        schema = self._footer.schema
        name = self._quoted()
        if name is None:
            name = self._match(_NAME) or self._expected("a column")
            if (type := _ANY_COLUMN.get(name.lower())) is not None and not _named(schema, name):
                if columns := [i for i, column in enumerate(schema.columns) if column.type is type]:
                    return columns
                raise InvalidInput(f"there is no column of type {type}")
        return [find_column(schema, name)]

    def _test(self, columns: list[int]) -> Condition:
        tests: list[Condition]
        if self._keyword("is"):
            negated = self._keyword("not")
            if not self._keyword("null"):
                self._expected("'null'")
            tests = [IsNull(column) for column in columns]
        elif operator := self._match(_OPERATOR):
            operator = _OPERATOR_SPELLINGS.get(operator, operator)
            negated = operator == "!="
            tests = self._contains(columns[0]) if operator == "~" else self._comparison(columns, operator)
        else:
            negated = self._keyword("not")
            if not self._keyword("in"):
                self._expected("'in'" if negated else "one of = != < <= > >= ~ in is")
            spans = self._list(columns)
            tests = [Within(column, spans) for column in columns]
        self._count(len(tests))
        return negation(any_of(tests)) if negated else any_of(tests)

    def _comparison(self, columns: list[int], operator: str) -> list[Condition]:
        if operator in ("=", "!="):
            spans = tuple(self._item(columns))
        else:
            low, high = self._spans(columns, self._value())[0]
            spans = ((low, None),) if operator in ("<", ">=") else ((None, high),)
        return [Within(column, spans, negated=operator in ("<", ">")) for column in columns]

    def _contains(self, column: int) -> list[Condition]:
        type = self._type(column)
        if not type.is_text:
            hint = "a prefix such as 10.0.0.0/8" if type is Type.IP else "a range such as a..b"
            raise InvalidInput(
                f"~ searches text, not the {type} column {self._label(column)}; use = with {hint}"
            )
        text = self._quoted()
        if text is None:
            text = self._match(_TEXT) or self._expected("a value")
            if text[0] in _OTHER_QUOTES:
                raise InvalidInput(f"put {text!r} in plain 'quotes'")
        return [Contains(column, reading) for reading, _ in literals.spans_of(type, text)]

    def _list(self, columns: list[int]) -> tuple[Span, ...]:
        self._require("(")
        spans = self._item(columns)
        while self._symbol(","):
            spans += self._item(columns)
        self._require(")")
        return tuple(spans)

    def _item(self, columns: list[int]) -> list[Span]:
        start = self._position
        first = self._value()
        if not self._symbol(".."):
            return self._spans(columns, first)
        last = self._value()
        item = self._text[start : self._position].strip()
        if self._type(columns[0]).is_text:
            if not re.fullmatch(r"""(\w+|['"].*['"])\s*\.\.\s*(\w+|['"].*['"])""", item, re.DOTALL):
                raise InvalidInput(f"{item!r} could be a range or one value; put each value in 'quotes'")
            self._count(1)  # ranges of text are tried one by one
        low, high = self._spans(columns, first)[0][0], self._spans(columns, last)[0][1]
        if low > high:
            raise InvalidInput(f"the range {item!r} ends before it starts")
        return [(low, high)]

    def _value(self) -> str:
        if (text := self._quoted()) is not None:
            return text
        text = self._match(_VALUE) or self._expected("a value")
        if text.lower() == "null":
            raise InvalidInput("nothing equals null; write 'is null', or put the word in 'quotes'")
        if _NEEDS_QUOTES.search(text):
            raise InvalidInput(
                f"if {text!r} is one value, put it in plain 'quotes'; join tests with 'and' or 'or'"
            )
        return text

    def _spans(self, columns: list[int], text: str) -> list[Span]:
        try:
            return value_spans(self._footer, columns, text)
        except InvalidInput as error:
            raise InvalidInput(f"{self._label(columns[0])}: {error}") from None

    def _type(self, column: int) -> Type:
        return self._footer.schema.columns[column].type

    def _label(self, column: int) -> str:
        return self._footer.schema.labels[column]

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
