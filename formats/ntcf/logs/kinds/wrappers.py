"""Lines inside lines: what syslog, Docker, Kubernetes or grep has put in front of another log."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.logs.fields import Fields, Hint, Parser
from formats.ntcf.logs.kinds.syslog import ISO_TIME
from formats.ntcf.logs.lines import NO_LINES, Block, Lines
from formats.ntcf.logs.report import Report
from formats.ntcf.logs.text import Text, groups, is_given, matches, spread, trimmed, without
from formats.ntcf.schema import Type

_COLOUR = r"(?:\x1b\[[\d;]*m)?"
_TIME = rf"(?P<timestamp>{ISO_TIME})"
_LABEL = r"[\w./-]*[g-zG-Z/][\w./-]*(?:\[\d+\])?"
"""A file's or a program's name, which the start of an IPv6 address is not."""
_NO_PORT = r"(?:\d+[^\d\s]|[^\d\s-]).*"
"""After a virtual host's colon comes its port."""
_MESSAGE = "(?P<message>.*)"
COMPOSE = "Docker Compose's log"
REPLICA = rf"{_COLOUR}[\w.-]+[-_]\d+ +\|.*"
"""Other lines with a bar may be a table."""
VAGUE = TIMED, LABELLED = "lines with a time in front", "lines with a label in front"
"""These count only if what follows is a kind of log."""
PREFIXES = {
    COMPOSE: rf"{_COLOUR}(?P<service>[\w.-]+) +\| ?{_COLOUR} ?(?:{_TIME.replace('[T ]', 'T')} )?{_MESSAGE}",
    "a container's log": rf"{_TIME} (?P<stream>stdout|stderr) (?P<logtag>[FP])(?: |$){_MESSAGE}",
    "kubectl's log": rf"\[(?P<pod>pod/[^\s\]]+)\] (?:{_TIME} )?{_MESSAGE}",
    TIMED: rf"{_TIME}[ \t]+{_MESSAGE}",
    LABELLED: rf"(?P<label>{_LABEL}):(?:(?P<line>\d+):)? ?(?P<message>{_NO_PORT})",
}
"""In the order in which they are tried."""


class PrefixParser(Parser):
    def __init__(self, log: str, report: Report, kind: str) -> None:
        super().__init__(log, report)
        self.kind = kind

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        found = groups(lines.text, PREFIXES[self.kind])
        good = is_given(found["message"])
        lines = self.keep(lines, good, "does not start as the other lines do")
        columns = {name: without(text.filter(good), b"") for name, text in found.items()}
        given = {
            name: text for name, text in columns.items() if text.null_count < len(text) or name == "message"
        }
        yield Fields(
            self.log, lines.numbers, given, {"timestamp": Hint(Type.TIMESTAMP), "message": Hint(Type.STRING)}
        )


class Unwrapper(Parser):
    """The messages that match `pattern` are read by the inner parser. The others stay messages."""

    def __init__(self, outer: Parser, inner: Parser, pattern: str, inner_names: set[str]) -> None:
        super().__init__(outer.log, outer.report)
        self.kind = f"{inner.kind} in {outer.kind}"
        self.parts, self._pattern = (outer, inner), pattern
        self._inner_names = inner_names

    def parse(self, lines: Lines) -> Iterator[Fields]:
        outer, inner = self.parts
        for wrappers in outer.parse(lines):
            messages = messages_of(wrappers)
            fits = matches(messages.text, self._pattern) & ~matches(messages.text, r".*\n.*")
            if not fits.all():
                self.report.note(f"{self.log}: lines that are not {inner.kind} were kept whole, in message")
            start = 0
            for fields in filter(None, inner.read(Block.of(messages[fits])) if fits.any() else ()):
                stop = int(wrappers.lines.searchsorted(fields.lines[-1])) + 1
                yield self._joined(wrappers[start:stop], fits[start:stop], fields)
                start = stop
            yield self._joined(wrappers[start:], fits[start:], Fields(self.log, NO_LINES.numbers))

    def _joined(self, wrappers: Fields, fits: Mask, inner: Fields) -> Fields:
        """A line that fits but is not among the inner rows was a bad one."""
        keep = ~fits | np.isin(wrappers.lines, inner.lines)
        lines, is_inner = wrappers.lines[keep], fits[keep]
        columns: dict[str, Text] = {
            name: spread(inner.text(name), np.flatnonzero(is_inner), len(lines)) for name in inner.columns
        }
        hints = dict(inner.hints)
        for name in wrappers.columns:
            text = wrappers.text(name).filter(keep)
            if name in ("message", "address"):
                text = pc.if_else(is_inner, None, text)
            if text.null_count == len(text):
                continue
            if name == "message":
                columns[name] = pc.coalesce(text, columns[name]) if name in columns else text
                continue
            shown = self._name_for(name, columns)
            columns[shown], hints[shown] = text, wrappers.hint(name)
        return Fields(self.log, lines, columns, hints)

    def _name_for(self, name: str, taken: Mapping[str, Text]) -> str:
        """The inner line keeps its own names."""
        shown = "logged_at" if name == "timestamp" else name
        shown = f"wrapper.{shown}" if shown in self._inner_names else shown
        while shown in taken:
            shown = f"wrapper.{shown}"
        return shown


def messages_of(fields: Fields) -> Lines:
    return Lines(trimmed(fields.text("message").fill_null(b"")), fields.lines)
