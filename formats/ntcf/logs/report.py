"""What reading a log had to refuse, skip or assume."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from formats.errors import InvalidInput

LineNumbers = NDArray[np.int64]
QUOTED_BYTES = 60
NAMED_BAD_LINES = 5


class LogError(InvalidInput):
    """An error that names its log, since several may be read at once."""

    def __init__(self, log: str, cause: str) -> None:
        super().__init__(cause)
        self.log = log


class BadLine(LogError):
    """A line that could be skipped."""

    def __init__(self, log: str, line: int, cause: str) -> None:
        super().__init__(log, f"line {line}: {cause}")
        self.line = line
        self.is_typical = False
        """Whether most of the lines that were read with it are bad too."""


class Misfit(BadLine):
    """A line that can be read, but has no place in the schema."""


class Report:
    """Counts the bad lines or remembers the first, and keeps what the person should be told.

    A bad line is not raised where it is found: the good lines before it in its block must be handed on
    first, since a pipe cannot give them again.
    """

    def __init__(self, *, skip_bad: bool = False) -> None:
        self._skip_bad = skip_bad
        self._notes: dict[str, None] = {}
        self._named = self._refused = self._last = 0
        self.skipped = 0
        self.fault: BadLine | None = None

    @property
    def notes(self) -> list[str]:
        return list(self._notes)

    def note(self, message: str) -> None:
        self._notes[message] = None

    def bad(
        self, log: str, lines: Sequence[int] | LineNumbers, cause: str, kind: type[BadLine] = BadLine
    ) -> None:
        """The caller leaves `lines` out and goes on. `cause` is that of the first of them."""
        if not self._skip_bad:
            if self.fault is None or lines[0] < self.fault.line:
                self.fault = kind(log, int(lines[0]), cause)
            self._refused, self._last = self._refused + len(lines), max(self._last, int(lines[-1]))
            self.fault.is_typical = self._refused > max(2, (self._last - self.fault.line + 1) // 2)
            return
        self.skipped += len(lines)
        if self._named < NAMED_BAD_LINES:
            self._named += 1
            self.note(f"{log}: skipped line {lines[0]}: {cause}")

    def raise_fault(self) -> None:
        if self.fault:
            raise self.fault from None


class Deferred(Report):
    """Keeps what is found ahead of its turn, so that the order of notes never depends on threads."""

    def __init__(self) -> None:
        super().__init__()
        self._findings: list[Callable[[Report], None]] = []

    def note(self, message: str) -> None:
        self._findings.append(lambda report: report.note(message))

    def bad(
        self, log: str, lines: Sequence[int] | LineNumbers, cause: str, kind: type[BadLine] = BadLine
    ) -> None:
        self.skipped += len(lines)
        self._findings.append(lambda report: report.bad(log, lines, cause, kind))

    def hand_over(self, report: Report) -> None:
        findings, self._findings = self._findings, []
        for finding in findings:
            finding(report)


def quoted(value: bytes) -> str:
    """The start of a value, for a message."""
    text = value[:QUOTED_BYTES].decode(errors="backslashreplace")
    return f"'{text}...'" if len(value) > QUOTED_BYTES else f"'{text}'"
