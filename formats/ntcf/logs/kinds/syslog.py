"""Syslog: RFC 3164, rsyslog's lines with an ISO time, and RFC 5424."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.logs.fields import Fields, Hint, Parser
from formats.ntcf.logs.kinds.years import Calendar
from formats.ntcf.logs.lines import NO_BLOCK, Block, Lines
from formats.ntcf.logs.report import Report
from formats.ntcf.logs.text import QUOTED, Text, groups, is_given, matches, only_addresses, without
from formats.ntcf.schema import Type

FACILITIES = (
    *"kern user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp audit alert clock".split(),  # noqa: SIM905
    *(f"local{number}" for number in range(8)),
)
SEVERITIES = ("emerg", "alert", "crit", "err", "warning", "notice", "info", "debug")
MAX_ENTRY_SIZE = 1 << 20

ISO_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?"
_PRIORITY = r"<(?P<priority>1[0-8]\d|19[01]|\d\d?)>"
_OLD_TIME = (
    r"(?P<month>Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec) +(?P<day>\d\d?) +(?:(?P<year>\d{4}) )?"
    r"(?P<clock>\d\d:\d\d:\d\d(?:\.\d+)?)(?: (?P<late_year>(?:19|20)\d\d))?"
)
_OLD = (
    rf"(?:{_PRIORITY})?(?:{_OLD_TIME}|(?P<timestamp>{ISO_TIME})):? +(?:(?P<host>[^\s\[\]]*[^\s:\[\]]) +)?"
    rf"(?:(?P<facility>{'|'.join(FACILITIES)})\.(?P<severity>{'|'.join(SEVERITIES)}|warn) )?"  # BusyBox
    r"(?:(?P<program>[^\s\[\]]+?)(?:\[(?P<pid>[^\s\]]+)\]:?|:)(?: |$))?(?P<message>.*)"
)
_NEW = (
    rf"(?:\d+ )?{_PRIORITY}1 (?P<timestamp>-|{ISO_TIME}) (?P<host>\S+) (?P<program>\S+) (?P<pid>\S+) "
    rf'(?P<msgid>\S+) (?P<structured_data>-|(?:\[(?:[^\]"]|"{QUOTED}")*\])+)'
    r"(?: (?:\xef\xbb\xbf)?(?P<message>.*))?"
)
_MARK = r"-- (?:Logs begin|Journal begins|Boot|Reboot|No entries).*--\s*"
_LEVEL = r"(?i)trace|debug|info|notice|warn(?:ing)?|err(?:or)?|crit(?:ical)?|fatal|stdout|stderr"

_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = rf"{_OCTET}(?:\.{_OCTET}){{3}}"
_GROUP = "[0-9a-fA-F]{1,4}"
_GROUPS = f"{_GROUP}(?::{_GROUP}){{0,6}}"
_IPV6 = rf"::ffff:{_IPV4}|(?:0|[0-9a-fA-F]{{3,4}})(?::{_GROUP}){{7}}|{_GROUPS}::(?:{_GROUPS})?|::{_GROUPS}"
_ADDRESS = (
    rf"(?:(?:^|[^\w.])(?P<four>{_IPV4})(?:$|[^\w.-]|[.-](?:$|\W)|-{_IPV4})"
    rf"|(?:^|[^\w.:]|IPv6:)(?P<six>{_IPV6})(?:$|[^\w.:]|[.:](?:$|\s)))"
)
"""An address that is not part of a name, a version or a longer run of numbers, and no hardware address."""

HINTS = {
    "timestamp": Hint(Type.TIMESTAMP),
    "host": Hint(),
    "program": Hint(Type.ENUM),
    "pid": Hint(),
    "message": Hint(Type.STRING),
    "address": Hint(Type.IP, dispensable=True),
}
RARE_HINTS = {
    "facility": Hint(Type.ENUM),
    "severity": Hint(Type.ENUM),
    "msgid": Hint(),
    "structured_data": Hint(Type.STRING),
}


def is_syslog(sample: Lines) -> bool:
    """Many programs start a line with a time, but go on with a level, not with a host and a program."""
    entries = sample.text.filter(~matches(sample.text, rf"[ \t].*|{_MARK}"))
    old = {name: without(text, b"") for name, text in groups(entries, _OLD).items()}
    is_named = is_given(old["program"]) & (
        is_given(old["host"]) | is_given(old["pid"]) | is_given(old["month"])
    )
    is_old = (
        (is_named | is_given(old["priority"]))
        & ~matches(old["host"], _LEVEL)
        & ~matches(old["program"], _LEVEL)
    )
    return 2 * int((is_old | matches(entries, _NEW)).sum()) >= len(entries) > 0


class SyslogParser(Parser):
    kind = "syslog"

    def __init__(self, log: str, report: Report, calendar: Calendar | None) -> None:
        """With no calendar, a time that lacks its year stays text."""
        super().__init__(log, report)
        self._calendar = calendar

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        if (marks := matches(lines.text, _MARK)).any():
            self.report.note(f"{self.log}: journalctl's lines such as '-- Boot' were left out")
        lines = _with_continuations(lines[~marks])
        old, new = groups(lines.text, _OLD), groups(lines.text, _NEW)
        good = is_given(old["message"]) | is_given(new["message"])
        lines = self.keep(lines, good, "is not a syslog line")
        found = {name: without(text.filter(good), b"") for name, text in old.items()}
        for name, text in new.items():
            given = without(text.filter(good), *([b""] if name == "message" else [b"", b"-"]))
            found[name] = pc.coalesce(found[name], given) if name in found else given
        priority = found["priority"].cast(pa.int32())
        for name, words, number in (
            ("facility", FACILITIES, pc.shift_right(priority, 3)),
            ("severity", SEVERITIES, pc.bit_wise_and(priority, 7)),
        ):
            found[name] = pc.coalesce(pa.array(words, pa.binary()).take(number), found[name])
        dated, good = self._dated(found, lines)
        found |= {
            "timestamp": pc.coalesce(found["timestamp"], dated),
            "address": first_address(found["message"]),
        }
        hints = HINTS | {
            name: hint for name, hint in RARE_HINTS.items() if found[name].null_count < len(lines)
        }
        fields = Fields(
            self.log, lines.numbers[good], {name: found[name].filter(good) for name in hints}, hints
        )
        yield fields if self._calendar else replace(fields, hints=hints | {"timestamp": Hint(Type.STRING)})

    def _dated(self, found: dict[str, Text], lines: Lines) -> tuple[Text, Mask]:
        """The times of RFC 3164 with a year, and the lines for which one was found."""
        month, day, clock = found["month"], found["day"], found["clock"]
        year, good = pc.coalesce(found["year"], found["late_year"]), np.ones(len(lines), np.bool_)
        lacking = is_given(month) & ~is_given(year)
        if self._calendar and lacking.any():
            years, self.state = self._calendar.years(month.filter(lacking), day.filter(lacking), self.state)
            self.report.note(f"{self.log}: {self._calendar.remark}")
            good[lacking] = years > 0
            self.keep(lines, good, self._calendar.objection)
            year = pc.replace_with_mask(year, lacking, pa.array(years).cast(pa.string()).view(pa.binary()))
        date = pc.binary_join_element_wise(month, day, b" ")
        return pc.binary_join_element_wise(
            pc.coalesce(pc.binary_join_element_wise(date, year, b" "), date), clock, b" "
        ), good


def first_address(messages: Text) -> Text:
    distinct = messages.dictionary_encode()
    four, six = (without(text, b"") for text in pc.extract_regex(distinct.dictionary, _ADDRESS).flatten())
    return only_addresses(pc.coalesce(four, six)).take(distinct.indices)


def whole_entries(blocks: Iterator[Block]) -> Iterator[Block]:
    """Hold back the last entry of each block, since an indented line in the next may go on with it."""
    held = NO_BLOCK
    for block in blocks:
        data, numbers = held.data + block.data, np.concatenate([held.numbers, block.numbers])
        start, count = len(data), len(numbers)
        while count and len(data) - start < MAX_ENTRY_SIZE:
            start, count = data.rfind(b"\n", 0, start - 1) + 1, count - 1
            if data[start] not in b" \t\n":
                break
        held = Block(data[start:], numbers[count:])
        yield Block(data[:start], numbers[:count])
    yield held


def _with_continuations(lines: Lines) -> Lines:
    """journalctl indents the further lines of a message."""
    starts = ~matches(lines.text, r"[ \t].*")
    if starts.all():
        return lines
    starts[0] = True
    entries = pa.ListArray.from_arrays(
        np.append(np.flatnonzero(starts), len(lines)).astype(np.int32), lines.text
    )
    return Lines(pc.binary_join(entries, b"\n"), lines.numbers[starts])
