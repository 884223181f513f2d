"""What reading a log had to refuse, skip or assume."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from formats.errors import InvalidInput

LineNumbers = NDArray[np.int64]
QUOTED_BYTES = 60
NAMED_BAD_LINES = 5


class LogError(InvalidInput):
    """Names its log, since several may be read at once."""

    def __init__(self, log: str, cause: str) -> None:
        super().__init__(cause)
        self.log = log


class BadLine(LogError):
    """A line that could be skipped."""


class Report:
    """Stops at a bad line or counts it, and keeps what the person should be told."""

    def __init__(self, *, skip_bad: bool = False) -> None:
        self._skip_bad = skip_bad
        self._notes: dict[str, None] = {}
        self._named = 0
        self.skipped = 0

    @property
    def notes(self) -> list[str]:
        return list(self._notes)

    def note(self, message: str) -> None:
        self._notes[message] = None

    def bad(self, log: str, lines: Sequence[int] | LineNumbers, cause: str) -> None:
        """`cause` is that of the first of `lines`."""
        if not self._skip_bad:
            raise BadLine(log, f"line {lines[0]}: {cause}")
        self.skipped += len(lines)
        if self._named < NAMED_BAD_LINES:
            self._named += 1
            self.note(f"{log}: skipped line {lines[0]}: {cause}")


def quoted(value: bytes) -> str:
    """The start of a value, for a message."""
    text = value[:QUOTED_BYTES].decode(errors="backslashreplace")
    return f"'{text}...'" if len(value) > QUOTED_BYTES else f"'{text}'"
