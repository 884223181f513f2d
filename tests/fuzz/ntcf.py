"""Any bytes as an NTCF file, with its checksums put right so that mutations reach the parsers."""

import json
import struct
from contextlib import suppress

from crc32c import crc32c
from xxhash import xxh64_intdigest

from formats import BytesSource, FormatError, ntcf
from formats.ntcf.cursor import Cursor
from formats.ntcf.filtering.filters import quoted_name
from formats.ntcf.footer import read_footer
from formats.source import chunks
from sixfs.views.ntcf import view
from sixfs.views.protocol import Context
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import address, chunk

MAX_CELLS = 20_000
"""Larger tables are valid but slow, and have tests of their own."""

NUMBERS = [7, 7, None, 300, 1 << 63, 0, 7, 9] * 3
STRINGS = [b"root", b"root", None, b"", b'=\xff\n"', b"root", b"a", b"b"] * 3
ADDRESSES = [address("10.0.0.1"), None, address("2001:db8::1"), address("10.0.0.2")] * 6
PROBES = {
    "timestamp": "1970-01-01T00:00:00.000000007",
    "ip": "10.0.0.1",
    "uint": "7",
    "port": "7",
    "bool": "1",
}


def seeds():
    columns = [
        *(("uint", NUMBERS, encoding) for encoding in range(7)),
        *(("string", STRINGS, encoding) for encoding in range(64, 67)),
        *(("ip", ADDRESSES, encoding) for encoding in range(64, 67)),
        ("timestamp", NUMBERS, forging.DELTA_OF_DELTA),
        ("bool", [1, 0, None, 1] * 6, forging.BITPACK),
    ]
    files = []
    for number, (type, values, encoding) in enumerate(columns):
        codec = [forging.NONE, forging.ZSTD, forging.NONE, forging.LZ4][number % 4]
        index = [None, "bloom", "inverted"][number % 3]
        segment = [chunk(values, encoding, codec=codec, index=index), range(len(values))]
        files.append(forging.table({"v": type, "row": "port"}, segment))
    growing = forging.Forge({"v": "enum"}).add([b"a", b"b"])
    growing.checkpoint()
    return [*files, growing.add([b"c"]).checkpoint()]


def repaired(data):
    data = bytearray(data)
    if len(data) < 48:
        return bytes(data)
    struct.pack_into("<I", data, 32, crc32c(data[:32]))
    (length,) = struct.unpack_from("<I", data, len(data) - 12)
    struct.pack_into("<I", data, len(data) - 8, crc32c(data[-12 - length : -12]))
    with suppress(FormatError):
        for segment in read_footer(BytesSource(bytes(data))).segments:
            for entry in segment.chunks:
                cursor = Cursor(bytes(data[: entry.offset + entry.length]), "a chunk", entry.offset)
                has_bitmap = cursor.take(4)[3] & 1
                for read in [cursor.uvarint] * 3 + [cursor.string] * has_bitmap:
                    read()
                struct.pack_into("<Q", data, cursor.skip(8), xxh64_intdigest(cursor.rest()))
    return bytes(data)


def exercise(data):
    source = BytesSource(repaired(data))
    with suppress(FormatError):
        table = ntcf.open(source)
        if table.count() * len(table.schema.columns) > MAX_CELLS:
            return
        for question in (_verified_answers, _sparse_rows, _rows, _folders):
            with suppress(FormatError):
                question(source)


def _probe(table):
    return f"{quoted_name(table.schema.labels[0])}={PROBES.get(str(table.schema.columns[0].type), 'root')}"


def _verified_answers(source):
    """In a file that verifies, the indexes answer as the columns do."""
    table = ntcf.open(source)
    by_index = table.where(_probe(table)).count()
    table.verify()
    scanned = ntcf.open(source)
    scanned.batches().read_all()
    assert scanned.where(_probe(table)).count() == by_index


def _sparse_rows(source):
    ntcf.open(source).where("row=3").batches().read_all().validate(full=True)


def _rows(source):
    table = ntcf.open(source)
    table.batches().read_all().validate(full=True)
    lines = b"".join(chunks(table.text("jsonl"))).decode().splitlines()
    assert len([json.loads(line) for line in lines]) == table.count()
    assert len(b"".join(chunks(table.text("csv"))).decode().splitlines()) == table.count() + 1


def _folders(source):
    root = view(source, Context())
    _name, column = next(iter(root.lookup("columns").entries()))
    for file in [root.lookup("README.txt"), root.lookup("info.json"), *dict(column.entries()).values()]:
        assert file.size() == sum(map(len, chunks(file.open())))
    for _name, folder in root.lookup("by").entries():
        for name, _view in list(folder.entries())[:2]:
            folder.lookup(name).lookup("count").size()
