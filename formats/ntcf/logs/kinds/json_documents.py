"""JSON that is not one object a line: an array of records, an object around one, or objects of many lines.

The records are cut out as they come, and made into lines. The other members of an object around them are
added to each.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from formats.ntcf.logs import lines, time_columns
from formats.ntcf.logs.compression import Broken
from formats.ntcf.logs.lines import MAX_LINE_SIZE, Block
from formats.ntcf.logs.report import LogError, Report
from formats.ntcf.logs.time_columns import Naming

MAX_PATH = 3
MAX_SHARED_SIZE = 4096
"""A member of the outer object is copied into every row, unless it is larger than this."""
LIST_NAMES = re.compile(
    r"(?i)records|(?:log_?)?events|value|data|items|results?|hits|logs|entries|rows|messages|alerts|findings|flows"
)

Path = tuple[str, ...]
"""The keys that lead to the records. None are needed for an array, or for objects that are records."""
Record = tuple[int, str]
"""The line on which it starts, and its text."""

_SPACE = re.compile(r"(?:[\s\0\x1a\x1e]|\xef\xbb\xbf)*+", re.ASCII)
_DECODER = json.JSONDecoder(strict=False, parse_int=str, parse_float=str)
_WHOLE_LINE = re.compile(rb"(?m)^(?:\xef\xbb\xbf)?\{.*\}[ \t\r]*$")


class _NotJson(Exception):
    pass


class _Scanner:
    """Each byte is one character here, so values pass through unchanged whatever their encoding."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._text, self._at = chunks, "", 0
        self.line = 1

    def peek(self, *, wait: bool = True) -> str:
        """The next character that is no space. It is empty at the end, or if that would take a wait."""
        if (character := self._text[self._at : self._at + 1]) and character in '{}[]",:':
            return character
        while True:
            space = _SPACE.match(self._text, self._at)
            self._advance(space.end() if space else self._at)
            if self._at < len(self._text) or not wait or not self.more():
                return self._text[self._at : self._at + 1]

    def more(self) -> bool:
        if (chunk := next(self._chunks, None)) is not None:
            self._text, self._at = self._text[self._at :] + chunk.decode("latin-1"), 0
        return chunk is not None

    def value(self) -> tuple[str, object]:
        """The next value's text, and the value."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
                if end + 2 < len(self._text) or self._text[end - 1] in '}]"' or not self.more():
                    break
            except RecursionError:
                raise _NotJson("nested too deeply") from None
            except json.JSONDecodeError as error:
                self._wait_or_fail(error)
        text = self._text[self._at : end]
        self._advance(end)
        return text, value

    def members(self, closing: str) -> Iterator[str]:
        """Enters an object or an array. The caller reads a value after each key, or each empty string."""
        self._advance(self._at + 1)
        is_first = True
        while self.peek() != closing:
            if not is_first:
                self._expect(",")
            key, is_first = "", False
            if closing == "}":
                self._expect('"', size=0)
                key = self.value()[0][1:-1]
                self._expect(":")
            yield key
        self._advance(self._at + 1)

    def _expect(self, character: str, size: int = 1) -> None:
        if (found := self.peek()) != character:
            raise _NotJson(f"expecting {character}") if found else Broken("the JSON is cut short")
        self._advance(self._at + size)

    def _wait_or_fail(self, error: json.JSONDecodeError) -> None:
        if error.pos + 12 < len(self._text) and not error.msg.startswith("Unterminated"):
            self._advance(error.pos)
            raise _NotJson(error.msg.lower())
        if len(self._text) - self._at > MAX_LINE_SIZE:
            raise _NotJson(f"a record is longer than the limit of {MAX_LINE_SIZE >> 20} MiB")
        if not self.more():
            is_closed = self._text[error.pos :].strip()[-1:] in ("}", "]") and "Unterm" not in error.msg
            raise _NotJson(error.msg.lower()) if is_closed else Broken("the JSON is cut short")

    def _advance(self, position: int) -> None:
        self.line += self._text.count("\n", self._at, position)
        self._at = position


@dataclass
class _Outline:
    """What the first object of a log holds, as far as the start of the log shows."""

    keys: list[str] = field(default_factory=list)
    """Of the values outside any list of records."""
    lists: dict[Path, tuple[list[str], int]] = field(default_factory=dict)
    """For each list of records, the keys of its first, and how many there are."""

    def explore(self, scanner: _Scanner, path: Path) -> None:
        for key in scanner.members("}"):
            if scanner.peek() == "{" and len(path) + 1 < MAX_PATH:
                self.explore(scanner, (*path, key))
            elif scanner.peek() != "[":
                self.keys.append(key)
                scanner.value()
            else:
                self._explore_list(scanner, (*path, key))

    def records(self, *, is_alone: bool) -> Path | None:
        """The list that the object is only an envelope for. An object that has its own time is a record."""
        if not self.lists:
            return None
        path = max(self.lists, key=lambda one: (bool(LIST_NAMES.fullmatch(one[-1])), self.lists[one][1]))
        keys, count = self.lists[path]
        if count and not keys:
            return None
        is_named, is_timed = bool(LIST_NAMES.fullmatch(path[-1])), any(map(_is_time, keys))
        if any(time_columns.is_main(time_columns.words_of(key)) for key in self.keys):
            return path if is_alone and is_named and is_timed else None
        if is_alone:
            return path if is_named or is_timed or count > 1 or not self.keys else None
        is_bare = not self.keys and len(self.lists) == 1
        return path if (is_named and is_bare) or (is_timed and not any(map(_is_time, self.keys))) else None

    def _explore_list(self, scanner: _Scanner, path: Path) -> None:
        if LIST_NAMES.fullmatch(path[-1]):
            self.lists[path] = [], 0
        for count, _ in enumerate(scanner.members("]"), 1):
            if not isinstance(value := scanner.value()[1], dict):
                self.lists.pop(path, None)
                self.keys += path[-1:] if count == 1 else ()
            elif count == 1 or path in self.lists:
                self.lists[path] = list(value) if count == 1 else self.lists[path][0], count


def find_records(start: bytes, *, is_all: bool) -> Path | None:
    """Where the records are, or None if the log is not a JSON document. `start` may be all of the log."""
    scanner, outline = _Scanner(iter([start])), _Outline()
    if scanner.peek() == "[":
        return (
            ()
            if re.match(rb"[^\[]*\[\s*(?:\{\s*(?:[\"}]|$)|\]\s*(?:\[|$)|[\"\[]|\d+\s*,|$)", start)
            else None
        )
    if scanner.peek() != "{":
        return None
    first_line, is_alone = scanner.line, True
    try:
        outline.explore(scanner, ())
        is_one_line, last_line = scanner.line == first_line, scanner.line
        is_alone = is_all and not scanner.peek()
        is_lines = is_one_line and (not scanner.peek() or scanner.line > last_line or scanner.peek() != "{")
    except Broken:
        is_lines = scanner.line == first_line
    except (_NotJson, RecursionError):
        return None if _WHOLE_LINE.search(start) or scanner.line == first_line else ()
    return outline.records(is_alone=is_alone) or (None if is_lines else ())


def records(log: str, chunks: Iterator[bytes], path: Path, report: Report) -> Iterator[Block]:
    """Each record as a line, with the number of the line on which it starts."""
    scanner, found, size = _Scanner(chunks), list[Record](), 0
    try:
        for record in _Walk(log, scanner, path, report).documents():
            found += [record] if record else []
            if not record or (size := size + len(record[1])) >= lines.BLOCK_SIZE:
                yield _block(found)
                found, size = [], 0
    except Broken as error:
        yield _block(found)
        report.bad(log, [scanner.line], str(error))
    except _NotJson as error:
        yield _block(found)
        raise LogError(log, f"line {scanner.line}: is not JSON: {error}") from None
    else:
        yield _block(found)


class _Walk:
    def __init__(self, log: str, scanner: _Scanner, path: Path, report: Report) -> None:
        self._log, self._scanner, self._path, self._report = log, scanner, path, report
        self._shared: list[str] = []
        self._held: list[Record] = []
        self._size, self._has_list = 0, False

    def documents(self) -> Iterator[Record | None]:
        """None comes before a wait, so that a live pipe's records are not held up."""
        scanner = self._scanner
        while True:
            while not scanner.peek(wait=False):
                yield None
                if not scanner.more():
                    return
            if scanner.peek() == "[":
                yield from self._elements()
            elif self._path and scanner.peek() == "{":
                yield from self._envelope()
            else:
                yield scanner.line, scanner.value()[0]

    def _elements(self) -> Iterator[Record]:
        for _ in self._scanner.members("]"):
            self._scanner.peek()
            yield self._scanner.line, self._scanner.value()[0]

    def _envelope(self) -> Iterator[Record]:
        """Records wait for the members that come after them, for as long as memory allows."""
        self._shared, self._held, self._size = [], [], 0
        line, self._has_list = self._scanner.line, False
        try:
            for record in self._inside(()):
                self._held.append(record)
                self._size += len(record[1])
                if self._size > MAX_LINE_SIZE:
                    yield from self._release()
        except Broken:
            yield from self._release()
            raise
        self._held += [] if self._has_list else [(line, "{}")]  # then the object is a record itself
        yield from self._release()

    def _inside(self, path: Path) -> Iterator[Record]:
        scanner = self._scanner
        for key in scanner.members("}"):
            here = (*path, key)
            if here == self._path and scanner.peek() == "[":
                self._has_list = True
                yield from self._elements()
            elif here == self._path[: len(here)] and scanner.peek() == "{":
                yield from self._inside(here)
            elif len(text := scanner.value()[0]) > MAX_SHARED_SIZE or self._size > MAX_LINE_SIZE:
                self._report.note(f"{self._log}: {'.'.join(here)}, beside the list of records, was left out")
            else:
                self._shared.append(f'"{".".join(here)}":{text}')

    def _release(self) -> Iterator[Record]:
        held, self._held, shared = self._held, [], ",".join(self._shared)
        for line, text in held:
            is_empty = not text[1:-1].strip()
            yield (
                line,
                f"{text[:-1]}{'' if is_empty else ','}{shared}}}" if shared and text[0] == "{" else text,
            )


def _block(found: list[Record]) -> Block:
    text = "".join(record.replace("\n", " ").replace("\r", " ") + "\n" for _, record in found)
    return Block(text.encode("latin-1"), np.array([line for line, _ in found], np.int64))


def _is_time(key: str) -> bool:
    return time_columns.naming_of(time_columns.words_of(key)) >= Naming.VAGUE
