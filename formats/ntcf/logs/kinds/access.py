"""Web servers' access logs: the Common and Combined formats, with more before the client or at the end."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.kinds import clients, spans
from formats.ntcf.logs.kinds.clients import ADDRESS, HOPS, HOST, Head, Order, Unclear
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.report import Deferred, Report
from formats.ntcf.logs.text import (
    NULL,
    QUOTED,
    Text,
    buffer_of,
    groups,
    is_given,
    matches,
    offsets_of,
    only_addresses,
    spread,
    without,
)
from formats.ntcf.schema import Type

LINE = (
    r"\s*(?P<head>[^\s][^\t]*?) +"
    rf'\[(?P<timestamp>[^\]\[]+)\] +"(?P<request>{QUOTED})" +(?P<status>\d{{3}}|-) +(?P<bytes>\d+|-)'
    rf'(?P<combined> +"(?P<referer>{QUOTED})" +"(?P<useragent>{QUOTED})")?'
    rf'(?:\s+(?P<extra>(?:[^"]|"{QUOTED}")+?))??\s*'
)
REQUEST = r"(?P<method>[A-Za-z_-]+) (?P<path>.*?)(?: (?P<httpversion>HTTP/[\d.]+))?"

_TIME_SIZE = len("13/Jun/2024:14:00:09 +0000")
_VERSION_SIZE = len("HTTP/1.1")
_LONGEST_METHOD = len("OPTIONS")
_FIRST_HOP = rf"(?:.*?, ?)??\[?(?P<first>{ADDRESS})\]?(?::\d+)? ?(?:,.*)?"
_NO_QUOTE = r'(?:[^"\\]|\\[^"])'
_EXTRA_WORD = r'(?:[^\s"]|"[^"\\]*")'
_TIDY = (
    r'[^\s"][^\t"]*[^\s"] \[\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}\] '
    rf'"[A-Z]{{1,{_LONGEST_METHOD}}} {_NO_QUOTE}* HTTP/\d\.\d" \d{{3}} (?:\d+|-)'
    rf'(?: "{_NO_QUOTE}*" "{_NO_QUOTE}*"(?: {_EXTRA_WORD}(?: *{_EXTRA_WORD})*)?)?'
)
"""A line with single spaces and no escaped quote, whose fields are all found from its quotes."""
_PLAIN_HEAD = rf'(?:{HOST} )?{ADDRESS} - [^\s,"()]+'
_LIST_HEAD = rf'(?P<forwarded_for>(?P<srcip>{ADDRESS})(?:, ?{ADDRESS})+) - (?P<user>[^\s,"()]+)'

HINTS = {
    "timestamp": Hint(Type.TIMESTAMP),
    "srcip": Hint(Type.IP),
    "method": Hint(Type.ENUM),
    "path": Hint(Type.STRING),
    "status": Hint(Type.UINT),
    "bytes": Hint(Type.UINT),
    "referer": Hint(Type.STRING),
    "useragent": Hint(Type.STRING),
    "httpversion": Hint(Type.ENUM, dispensable=True),  # the web-access schema has no column for it
    "user": Hint(Type.STRING),
}
RARE_FIELDS = ("ident", "vhost", "extra", "srcport", "forwarded", "forwarded_for")
ALL_HINTS = HINTS | {"forwarded": Hint(Type.IP, dispensable=True), "forwarded_for": Hint(Type.STRING)}


@dataclass(frozen=True)
class Findings:
    """What the lines so far have shown."""

    order: Order | None = None
    ends_in_forwarded: bool | None = None


class AccessParser(Parser):
    kind = "an access log"
    state: Findings = Findings()

    def __init__(self, log: str, report: Report, sample: Lines) -> None:
        super().__init__(log, report)
        scout = self.fork(Deferred())
        list(scout.parse(sample))
        self.state = scout.state

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        is_tidy = matches(lines.text, _TIDY) & self.has_shortcuts
        found = Fields.merged([self._cut_tidy(lines[is_tidy]), self._cut_with_care(lines[~is_tidy])])
        who, good = self._who(found)
        if (glued := matches(found.text("extra"), r'.*\] "[A-Z]+ .*') & good).any():
            self.report.bad(self.log, found.lines[glued], "has a second request in it")
        columns = {**found.columns, **who}
        columns["forwarded"] = self._forwarded(who["forwarded_for"], found.text("extra"))
        if not (good := good & ~glued).all():
            columns = {name: text.filter(good) for name, text in columns.items()}
        for name in ("httpversion", *RARE_FIELDS):
            columns[name] = without(columns[name], b"", b"-", b'"-"')
        names = [*HINTS, *(name for name in RARE_FIELDS if columns[name].null_count < len(columns[name]))]
        cells = {name: unescape_bytes(without(columns[name], b"-")) for name in names}
        yield Fields(self.log, found.lines[good], cells, ALL_HINTS)

    def _cut_with_care(self, lines: Lines) -> Fields:
        if not lines:
            return Fields(self.log, lines.numbers)
        found = groups(lines.text, LINE)
        good = is_given(found["head"])
        lines = self.keep(lines, good, "is not in the Common or Combined log format")
        found = {name: text.filter(good) for name, text in found.items()}
        found |= request_parts(found.pop("request"))
        is_common = pc.equal(found.pop("combined"), b"")
        found |= {name: pc.if_else(is_common, NULL, found[name]) for name in ("referer", "useragent")}
        return Fields(self.log, lines.numbers, found)

    def _cut_tidy(self, lines: Lines) -> Fields:
        data, offsets = buffer_of(lines.text), offsets_of(lines.text)
        starts, ends = offsets[:-1], offsets[1:]
        places = spans.places_of(data, '"')
        bounds = np.searchsorted(places, offsets)
        quotes = [places.take(bounds[:-1] + number, mode="clip") for number in range(6)]
        is_combined = np.diff(bounds) > 2
        time_start, version_start = quotes[0] - 2 - _TIME_SIZE, quotes[1] - _VERSION_SIZE
        methods = spans.windows(data, quotes[0] + 1, _LONGEST_METHOD + 1)
        method_end = quotes[0] + 1 + (methods == ord(" ")).argmax(axis=1)
        found = {
            "head": (starts, time_start - 2),
            "timestamp": (time_start, time_start + _TIME_SIZE),
            "method": (quotes[0] + 1, method_end),
            "path": (method_end + 1, version_start - 1),
            "httpversion": (version_start, quotes[1]),
            "status": (quotes[1] + 2, quotes[1] + 5),
            "bytes": (quotes[1] + 6, np.where(is_combined, quotes[2] - 1, ends)),
        }
        columns = {name: spans.cut(data, *span) for name, span in found.items()}
        columns["referer"] = spans.cut(data, quotes[2] + 1, quotes[3], is_combined)
        columns["useragent"] = spans.cut(data, quotes[4] + 1, quotes[5], is_combined)
        columns["extra"] = spans.cut(data, quotes[5] + 2, ends, is_combined & (quotes[5] + 1 < ends))
        return Fields(self.log, lines.numbers, columns)

    def _who(self, found: Fields) -> tuple[dict[str, Text], Mask]:
        """The fields before the time, and the lines in which they are beyond doubt."""
        heads, count = found.text("head"), len(found)
        is_plain = matches(heads, _PLAIN_HEAD)
        who = dict.fromkeys(clients.FIELDS, pa.nulls(count, pa.binary()))
        who |= _plain_heads(heads if is_plain.all() else pc.if_else(is_plain, heads, NULL))
        if not is_plain.all() and (is_list := matches(heads, _LIST_HEAD)).any():
            lists = groups(pc.if_else(is_list, heads, NULL), _LIST_HEAD)
            who |= {name: pc.coalesce(who[name], text) for name, text in lists.items()}
            is_plain |= is_list
        others = heads.filter(~is_plain).dictionary_encode()
        parsed = [Head(head.decode("latin-1")) for head in others.dictionary.to_pylist()]
        shown = Order.HOST_FIRST if who["vhost"].null_count < count else clients.order_of(parsed)
        self.state = replace(self.state, order=self.state.order or shown)
        if not parsed:
            return who, is_plain

        answers, causes = list[clients.Who](), list[str]()
        for head in parsed:
            try:
                answers.append(head.who(self.state.order))
                causes.append("")
            except Unclear as error:
                answers.append({})
                causes.append(str(error))
        rows, codes = np.flatnonzero(~is_plain), others.indices.to_numpy()
        for name in clients.FIELDS:
            values = pa.array(
                [one[name].encode("latin-1") if name in one else None for one in answers], pa.binary()
            )
            who[name] = pc.coalesce(who[name], spread(values.take(codes), rows, count))
        good, is_unclear = np.ones(count, np.bool_), np.array(list(map(bool, causes)))[codes]
        if is_unclear.any():
            good[rows[is_unclear]] = False
            self.report.bad(self.log, found.lines[~good], causes[codes[is_unclear.argmax()]])
        if self.state.order and any(head.has_two_addresses for head in parsed):
            guess = _TWO_ADDRESSES[self.state.order]
            self.report.note(f"{self.log}: of two addresses before the time, {guess}")
        return who, good

    def _forwarded(self, before: Text, extra: Text) -> Text:
        """nginx's `main` has X-Forwarded-For after the user agent. Other formats have other things there."""
        if self.state.ends_in_forwarded is None and extra.null_count < len(extra):
            telling = extra.filter(~matches(extra, r'(?:"-?"(?: .*)?)?')).drop_null()
            if len(telling):
                is_main = 2 * int(matches(telling, rf'"{HOPS}"(?: .*)?').sum()) > len(telling)
                self.state = replace(self.state, ends_in_forwarded=is_main)
        if not self.state.ends_in_forwarded:
            return first_address(before)
        self.report.note(f"{self.log}: the addresses after the user agent were taken for X-Forwarded-For")
        distinct = extra.dictionary_encode()
        hops = groups(distinct.dictionary, r'"(?P<hops>[^"]*)".*')["hops"].take(distinct.indices)
        return first_address(pc.coalesce(before, hops))


_TWO_ADDRESSES = {
    Order.HOST_FIRST: "the first was taken for the server",
    Order.FORWARDED_SECOND: "the second was taken for a forwarded one",
    Order.FORWARDED_FIRST: "the first was taken for a forwarded one",
}


def request_parts(request: Text) -> Mapping[str, Text]:
    """A scanner sends anything, and that goes whole into the path."""
    parts = groups(request, REQUEST)
    return parts | {
        "path": pc.coalesce(parts["path"], request),
        "httpversion": without(parts["httpversion"], b""),
    }


def first_address(hops: Text) -> Text:
    """The first address of X-Forwarded-For. A client can put anything there, and the rest is passed over."""
    if hops.null_count == len(hops):
        return hops
    distinct = hops.dictionary_encode()
    first = groups(distinct.dictionary, _FIRST_HOP)["first"]
    return only_addresses(first).take(distinct.indices)


def _plain_heads(heads: Text) -> dict[str, Text]:
    """`[vhost] client - user`, found by the spaces."""
    data, offsets, given = buffer_of(heads), offsets_of(heads), is_given(heads)
    if not given.any():
        return {}
    spaces = spans.places_of(data, " ")
    bounds = np.searchsorted(spaces, offsets)
    first, last = spaces.take(bounds[:-1], mode="clip"), spaces.take(bounds[1:] - 1)
    has_host = given & (np.diff(bounds) == 3)
    return {
        "vhost": spans.cut(data, offsets[:-1], first, has_host),
        "srcip": spans.cut(data, np.where(has_host, first + 1, offsets[:-1]), last - 2, given),
        "user": spans.cut(data, last + 1, offsets[1:], given),
    }
