"""A table's README.txt. Its examples use the table's own columns, and values from the zone maps."""

import re
import shlex
from collections.abc import Iterator

from formats.ntcf import Type
from formats.ntcf.decoding.chunk import zone
from formats.ntcf.filtering.filters import quoted_name
from formats.ntcf.spelling import spelled_value
from formats.ntcf.store import Store
from sixfs.text import printable
from sixfs.views.ntcf import quoting

TEXT = """\
This folder is a table of {rows:,} rows. Ask it questions by naming paths.

  report/index.html         a page for your browser: rows over time, and each column's top values
  count                     the number of rows
  rows.csv  rows.jsonl      every row, one to a line
  info.json                 the schema and the time range
  columns/COLUMN/           values, counts.tsv (most frequent first) and stats.json
  columns/COLUMN/sum/       for each value, the sum of another column; also avg/, min/, max/ and distinct/
  timeline/                 a count for each day, hour or minute
  by/COLUMN/VALUE/          a view of the rows with that value; also by/day/, by/hour/ and by/minute/
  where/FILTER/             a view of the rows that match; name it, and it is there

A view has count, rows.csv and rows.jsonl. It also has all of these folders, unlisted.
{many}
Columns

{columns}

Examples

{examples}

Filters

  = != < <= > >=            dstport=22
  a..b                      dstport=20..25, both ends included
  in (...)                  protocol in (udp,icmp)
  ~                         path~admin, which the text contains
  icontains, matches        in any letter case; a regular expression in 'quotes'
  has                       answers has 192.0.2.1, in a list
  is null, is not null      a null matches nothing else
  and, or, not, (...)       'quoted values', "quoted column names"

A time stands for its whole span: 2024-06-01 is that day, in UTC unless it has an offset.
now, now-15m, today and yesterday are times too. Numbers and prefixes in text compare by value.
An address can have a prefix length. "ip" and "port" mean any column of that type.
In a name, write %2F for / and %25 for %. "Invalid argument" means a bad filter: 'sixfs status' says why.
"""
MANY = "The rows are those of many files. The column _file can be named too, as in by/_file/.\n"


def readme(store: Store) -> str:
    schema = store.shown
    columns = (
        f"  {printable(label):25} {column.type}"
        for label, column in zip(schema.labels, schema.columns, strict=True)
    )
    examples = (f"  {command} {shlex.quote(path)}" for command, path in _examples(store))
    many = MANY if store.named != store.shown else ""
    return TEXT.format(rows=store.rows, many=many, columns="\n".join(columns), examples="\n".join(examples))


def _examples(store: Store) -> Iterator[tuple[str, str]]:
    yield "head", "rows.csv"
    yield "head", f"columns/{quoting.encoded(store.shown.labels[-1].encode())}/counts.tsv"
    if found := _sample(store, Type.ENUM) or _sample(store, Type.STRING) or _sample(store, Type.BOOL):
        yield "cat", f"by/{quoting.encoded(found[0].encode())}/{quoting.encoded(found[1].encode())}/count"
    if (key := _sample(store, Type.IP)) and (number := _sample(store, Type.UINT, last=True)):
        summed = quoting.encoded(number[0].encode(), ".tsv")
        yield "head", f"columns/{quoting.encoded(key[0].encode())}/sum/{summed}"
    tests = []
    if found := _sample(store, Type.PORT) or _sample(store, Type.UINT):
        tests.append(f"{quoted_name(found[0])}={found[1]}")
        yield "cat", f"where/{quoting.encoded(tests[-1].encode())}/count"
    if found := _sample(store, Type.IP):
        test = quoting.encoded(f"{quoted_name(found[0])}={found[1]}".encode())
        yield "head", f"where/{test}/{64 if ':' in found[1] else 24}/rows.csv"
    if found := _sample(store, Type.TIMESTAMP):
        tests.append(f"{quoted_name(found[0])}>={found[1][:16]}")
        yield "ls", "by/day"
        yield "head", f"where/{quoting.encoded(' and '.join(tests).encode())}/rows.jsonl"


def _sample(store: Store, type: Type, *, last: bool = False) -> tuple[str, str] | None:
    """A column of this type and one of its values, both plain enough for an example."""
    columns = list(enumerate(zip(store.shown.labels, store.shown.columns, strict=True)))
    for position, (label, column) in reversed(columns) if last else columns:
        entries = (segment.chunks[position] for segment in store.segments)
        if column.type is type and (entry := next((e for e in entries if e.non_null), None)):
            value = spelled_value(type, zone(type, entry)[0])
            if value and re.fullmatch(r"[\w.:-]{1,40}", value) and re.fullmatch(r"[ -~]{1,24}", label):
                return label, value
    return None
