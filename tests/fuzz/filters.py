"""Any bytes as a filter, and as a path below where/."""

import os
from contextlib import suppress

from formats import BytesSource, InvalidInput, ntcf
from sixfs.views.content import Directory, File
from sixfs.views.ntcf import view
from sixfs.views.protocol import Context
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import address, chunk

ROWS = 3
TABLE = BytesSource(
    forging.table(
        {"t": "timestamp", "a": "ip", "n": "uint", "p": "port", "s": "string", "b": "bool"},
        [
            chunk([-1, 0, 1717243200 * 10**9], index="inverted"),
            chunk([address("10.0.0.1"), address("::1"), address("2001:db8::")], index="bloom"),
            chunk([0, 7, (1 << 64) - 1], index="bloom"),
            [22, 80, 443],
            chunk([b"", b"root", b"\xff'"], index="inverted"),
            [0, 1, 1],
        ],
    )
)


def seeds():
    return [
        b"p=22 or not (n>=7 and b=true)",
        b"ip in (10.0.0.0/8, ::1..::2) and port!=20..25",
        b"t>=2024-06-01T12:00:00.5+02:00 or t=1969-12",
        b"\"s\"~'it''s' or s is not null and s not in (a..b, \\xff)",
        b"s>-1.5e3 or s in (1..2.5, 10.0.0.0/8, 7) or s not has 3 and s matches '^r.+' or t>now-15m",
        b"a=10.0.0.0%2F8/by/s/%2E%2E/where/n<=18446744073709551615",
    ]


def exercise(data):
    text = os.fsdecode(data)
    table = ntcf.open(TABLE)
    try:
        matching = table.where(text).count()
    except InvalidInput:
        pass
    else:
        # No value is null, so a filter and its negation share out the rows, but for those that a test by
        # value passes over. Only a limit refuses the negation.
        with suppress(InvalidInput):
            others = table.where(f"not ({text})")
            assert matching + others.count() == ROWS or others.notes() or table.where(text).notes()
    node = view(TABLE, Context())
    with suppress(InvalidInput):
        for name in ["where", *filter(None, text.split("/")), "count"]:
            node = node.lookup(name) if isinstance(node, Directory) else None
        if isinstance(node, File):
            node.size()
