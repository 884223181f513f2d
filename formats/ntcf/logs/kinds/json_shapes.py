"""The shape of a JSON line: its keys and punctuation, between which its values lie."""

import re
from collections.abc import Iterator

import numpy as np

from formats.errors import LimitExceeded
from formats.ntcf.arrays import Numbers
from formats.ntcf.limits import check_limit
from formats.ntcf.logs.fields import MAX_NAME_SIZE
from formats.ntcf.logs.kinds import json_values, spans
from formats.ntcf.logs.kinds.json_values import MAX_DEPTH

MAX_LINE_SIZE = 1 << 16
WINDOW = 16
WINDOWS_AT_ONCE = 1 << 17
"""Lines are compared a few at a time, so that they are fetched into the processor's cache only once."""

_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"|[{}\[\]:,]|[^\s{}\[\]:,"]+')

Leaf = tuple[str, int, int]
"""The full name, the start and the end of a value that is not itself an object."""


class Shape:
    """A literal is the text before the first value, between two, or after the last.

    Each has a quote, unless it is the last. So its place in any line follows from that line's quotes.
    """

    def __init__(self, line: bytes, leaves: list[Leaf]) -> None:
        self.names = [name for name, _, _ in leaves]
        self.are_strings = [line.startswith(b'"', start) for _, start, _ in leaves]
        insets = list(zip(leaves, self.are_strings, strict=True))
        starts = [0, *(end - inset for (_, _, end), inset in insets)]
        ends = [*(start + inset for (_, start, _), inset in insets), len(line)]
        self.sizes = np.subtract(ends, starts, dtype=np.int32)

        masked = line.replace(b"\\\\", b"..").replace(b'\\"', b"..")
        quotes = spans.places_of(np.frombuffer(masked, np.uint8), '"')
        self._quote_count = len(quotes)
        self._ends_in_quote = quotes[-1] >= starts[-1]
        self._quote_numbers = np.minimum(np.searchsorted(quotes, starts), len(quotes) - 1)
        self._leads = (quotes[self._quote_numbers] - starts).astype(np.int32)

        # An array's bracket is compared too, or its quotes could be those of other keys.
        texts = [
            line[start : end + line.startswith(b"[", end)] for start, end in zip(starts, ends, strict=True)
        ]
        windows = [
            (n, at, text[at : at + WINDOW])
            for n, text in enumerate(texts)
            for at in range(0, len(text), WINDOW)
        ]
        self._literal_of_window, self._offsets = np.array([window[:2] for window in windows], np.int32).T
        self._wanted = np.frombuffer(b"".join(text.ljust(WINDOW, b"\0") for *_, text in windows), np.uint64)
        self._masks = np.frombuffer(
            b"".join((b"\xff" * len(text)).ljust(WINDOW, b"\0") for *_, text in windows), np.uint64
        )

    @classmethod
    def of(cls, line: bytes) -> "Shape | None":
        """None for a line that is no object, has no value or a name twice, or is past a limit."""
        if len(line) > MAX_LINE_SIZE or not line.startswith(b"{") or not json_values.is_json(line):
            return None
        try:
            leaves = list(_leaves(line))
        except LimitExceeded:
            return None
        return cls(line, leaves) if 0 < len(leaves) == len({name for name, _, _ in leaves}) else None

    def match(self, data: Numbers, lines: Numbers, quotes: Numbers) -> tuple[Numbers, Numbers]:
        """Which lines have this shape, and for each literal, a row of its starts in those lines.

        `lines` has three rows: their starts, their ends, and where their quotes begin in `quotes`. They all
        have as many quotes as this shape.
        """
        step = WINDOWS_AT_ONCE // len(self._offsets) + 1
        found = [
            self._match(data, lines[:, at : at + step], quotes, at) for at in range(0, lines.shape[1], step)
        ]
        return np.concatenate([rows for rows, _ in found]), np.hstack([starts for _, starts in found])

    def _match(self, data: Numbers, lines: Numbers, quotes: Numbers, first: int) -> tuple[Numbers, Numbers]:
        line_starts, line_ends, first_quotes = lines
        starts = (
            spans.windows(quotes, first_quotes, self._quote_count).T[self._quote_numbers]
            - self._leads[:, None]
        )
        if not self._ends_in_quote:
            starts[-1] = line_ends - self.sizes[-1]
        ends = starts + self.sizes[:, None]
        rows = np.flatnonzero(
            (starts[0] == line_starts) & (ends[-1] == line_ends) & (ends[:-1] <= starts[1:]).all(axis=0)
        )
        starts = starts if len(rows) == len(line_starts) else starts[:, rows]
        places = np.add(starts[self._literal_of_window].T, self._offsets, order="C", dtype=np.intp)
        words = (
            spans.windows(data, places.ravel(), WINDOW).view(np.uint64).reshape(len(rows), len(self._wanted))
        )
        words &= self._masks
        if (differing := words != self._wanted).any():
            same = ~differing.any(axis=1)
            rows, starts = rows[same], starts[:, same]
        return rows + first, starts


def _leaves(line: bytes) -> Iterator[Leaf]:
    """The line must be sound."""
    tokens, path, key = _TOKEN.finditer(line), list[str](), b""
    for token in tokens:
        if token[0] == b"}" and path:
            path.pop()
        elif token[0] != b":":
            key = token[0]
        else:
            name = (json_values.unescape(key[1:-1]) if b"\\" in key else key[1:-1]).decode(
                errors="surrogateescape"
            )
            check_limit(len(path) + 1, MAX_DEPTH, "keys above a value")
            check_limit(len(full_name := ".".join([*path, name])), MAX_NAME_SIZE, "characters in a name")
            first = last = next(tokens)
            if first[0] == b"{":
                path.append(name)
                continue
            depth = int(first[0] == b"[")
            while depth:
                last = next(tokens)
                depth += (last[0] == b"[") - (last[0] == b"]")
            yield full_name, first.start(), last.end()
