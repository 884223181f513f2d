"""Web servers' access logs: the Common and Combined formats, with a virtual host before or more after."""

from collections.abc import Iterator

import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.text import as_mask, groups, without
from formats.ntcf.schema import Type

_QUOTED = r'(?:[^"\\]|\\.)*'
LINE = (
    r"\s*(?:(?P<vhost>\S+:\d+|\S+\.[a-zA-Z]+) +)?(?P<srcip>[^\s-]\S*) +(?P<ident>\S+) +(?P<user>\S.*?) +"
    rf'\[(?P<timestamp>[^\]]+)\] +"(?P<request>{_QUOTED})" +(?P<status>\d{{3}}|-) +(?P<bytes>\d+|-)'
    rf'(?P<combined> +"(?P<referer>{_QUOTED})" +"(?P<useragent>{_QUOTED})")?'
    rf'(?:\s+(?P<extra>(?:[^"]|"{_QUOTED}")+?))??\s*'
)
REQUEST = r"(?P<method>[A-Za-z_-]+) (?P<path>.*?)(?: (?P<httpversion>HTTP/[\d.]+))?"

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
RARE_FIELDS = ("ident", "vhost", "extra")


class AccessParser(Parser):
    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        found = groups(lines.text, LINE)
        good = as_mask(found["srcip"].is_valid())
        lines = self.keep(lines, good, "is not in the Common or Combined log format")
        found = {name: text.filter(good) for name, text in found.items()}

        request = groups(found["request"], REQUEST)
        found |= request
        found["path"] = pc.coalesce(request["path"], found["request"])  # a scanner sends anything
        for name in ("referer", "useragent"):
            found[name] = pc.if_else(pc.equal(found["combined"], b""), b"-", found[name])
        for name in ("httpversion", *RARE_FIELDS):
            found[name] = without(found[name], b"", b"-", b'"-"')
        names = [*HINTS, *(name for name in RARE_FIELDS if found[name].null_count < len(lines))]
        columns = {name: unescape_bytes(without(found[name], b"-")) for name in names}
        yield Fields(self.log, lines.numbers, columns, HINTS)
