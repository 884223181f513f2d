"""The reference writer's files, their rows as plain Python values, and the text that those should give."""

import gzip
import ipaddress
import json
import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

from formats import BytesSource, ntcf
from formats.ntcf.footer import read_footer
from formats.source import chunks
from tests.formats.ntcf.forging import address
from tests.programs import DATA

FOLDER = DATA / "ntcf"


@dataclass
class Sample:
    manifest: dict

    @property
    def path(self):
        return FOLDER / self.manifest["file"]

    @cached_property
    def data(self):
        return self.path.read_bytes()

    @cached_property
    def types(self):
        return {column["name"]: column["type"] for column in self.manifest["schema"]["columns"]}

    @cached_property
    def rows(self):
        """Addresses and text are bytes."""
        with gzip.open(FOLDER / self.manifest["rows_file"]) as lines:
            rows = map(json.loads, lines)
            return [{name: _stored(type, row[name]) for name, type in self.types.items()} for row in rows]

    def open(self):
        return ntcf.open(BytesSource(self.data))


def _stored(type, value):
    if not isinstance(value, str):
        return value
    return address(value) if type == "ip" else value.encode(errors="surrogateescape")


SAMPLES = {
    entry["file"].removesuffix(".ntcf"): Sample(entry)
    for entry in json.loads((FOLDER / "manifest.json").read_text())["files"]
}
FLOWS, HONEYPOT, WEB = (
    SAMPLES["flow-zstd"],
    SAMPLES["honeypot-zstd-inverted"],
    SAMPLES["web-none-checkpoints"],
)


def shown(type, value):
    """As a JSON value."""
    if value is None or type in ("uint", "port", "bool"):
        return value
    if type == "timestamp":
        seconds, fraction = divmod(value, 10**9)
        return f"{(datetime(1970, 1, 1) + timedelta(seconds=seconds)).isoformat()}.{fraction:09}Z"
    if type == "ip":
        parsed = ipaddress.IPv6Address(value)
        return str(parsed.ipv4_mapped or parsed)
    return value.decode(errors="backslashreplace")


def shown_rows(types, rows):
    return [{name: shown(type, row[name]) for name, type in types.items()} for row in rows]


def line(type, value):
    """As in `values`."""
    value = shown(type, value)
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    return value if value.isprintable() else "".join(map(_harmless, value))


def _harmless(character):
    if unicodedata.category(character) in ("Cc", "Zl", "Zp"):
        return "".join(f"\\x{byte:02x}" for byte in character.encode())
    return character


def cell(type, value, separator=","):
    text = line(type, value)
    start = text.lstrip(' "' if separator == "\t" else " ")
    if start.startswith(tuple("=+-@＝＋－＠")) and not re.fullmatch(r"-([0-9]+(\.[0-9]+)?)?", text):
        text = "'" + text
    if separator == "," and (value == b"" or '"' in text or "," in text):
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_of(types, rows):
    lines = [types, *([cell(type, row[name]) for name, type in types.items()] for row in rows)]
    return "".join(",".join(cells) + "\n" for cells in lines).encode()


def ranked(values):
    """Each count and value: most frequent first, then null, then in ascending order."""
    counts = {}
    for value in values:
        counts[value] = counts.get(value, 0) + 1
    order = sorted(counts, key=lambda value: (-counts[value], value is not None, value))
    return [(counts[value], value) for value in order]


def counts_of(type, values):
    return "".join(f"{count}\t{cell(type, value, chr(9))}\n" for count, value in ranked(values)).encode()


def whole(source):
    return b"".join(chunks(source))


def json_rows(view, columns=None):
    return [json.loads(text) for text in whole(view.text("jsonl", columns)).decode().splitlines()]


class Watched(BytesSource):
    """A file that knows which of its chunks and indexes have been read, as pairs of segment and column."""

    def __init__(self, data):
        super().__init__(data)
        self._footer = read_footer(BytesSource(data))
        self._reads = []

    def read_at(self, offset, length):
        self._reads.append(range(offset, offset + length))
        return super().read_at(offset, length)

    def forget(self):
        self._reads.clear()

    @property
    def chunks(self):
        return self._read("offset", lambda start, read: start in read)

    @property
    def indexes(self):
        """Not those that only lay between two chunks."""
        return self._read("index_offset", lambda start, read: start == read.start)

    def _read(self, field, is_in):
        return {
            (number, column.name)
            for number, segment in enumerate(self._footer.segments)
            for column, entry in zip(self._footer.schema.columns, segment.chunks, strict=True)
            if (start := getattr(entry, field)) and any(is_in(start, read) for read in self._reads)
        }
