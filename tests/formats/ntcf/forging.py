"""A plain, slow NTCF writer that shares no code with the product, and writes whatever it is told to."""

import ipaddress
import struct
from dataclasses import dataclass
from itertools import groupby, pairwise

import lz4.block
import zstandard
from crc32c import crc32c
from pyroaring import BitMap
from xxhash import xxh64_intdigest

TYPES = ["timestamp", "ip", "uint", "port", "enum", "string", "bool"]
PLAIN, VARINT, DELTA, DELTA_OF_DELTA, RLE, BITPACK, DICT_INT = range(7)
RAW, DICT_BYTES, RLE_BYTES = range(64, 67)
NONE, ZSTD, LZ4 = range(3)
WRAP = 1 << 64


def uvarint(number):
    octets = bytearray()
    while number >= 0x80:
        octets.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*octets, number])


def string(data):
    return uvarint(len(data)) + data


def address(text):
    packed = ipaddress.ip_address(text).packed
    return packed if len(packed) == 16 else bytes(10) + b"\xff\xff" + packed


def _zigzag(difference):
    signed = (difference + WRAP // 2) % WRAP - WRAP // 2
    return uvarint(2 * signed if signed >= 0 else -2 * signed - 1)


def _packed(numbers, width):
    bits = "".join(f"{number:0{width}b}" for number in reversed(numbers)) if width else ""
    return bytes([width]) + int(bits or "0", 2).to_bytes((len(bits) + 7) // 8, "little")


def encoded(encoding, values):
    if encoding == PLAIN:
        return struct.pack(f"<{len(values)}Q", *values)
    if encoding in (VARINT, RAW):
        return b"".join(map(string if encoding == RAW else uvarint, values))
    if encoding in (DELTA, DELTA_OF_DELTA):
        steps = [b - a for a, b in pairwise(values)]
        if encoding == DELTA_OF_DELTA:
            steps = [b - a for a, b in pairwise([0, *steps])]
        return uvarint(values[0]) + b"".join(map(_zigzag, steps))
    if encoding in (RLE, RLE_BYTES):
        key = uvarint if encoding == RLE else string
        return b"".join(key(value) + uvarint(len(list(run))) for value, run in groupby(values))
    if encoding == BITPACK:
        least = min(values)
        return uvarint(least) + _packed(
            [value - least for value in values], (max(values) - least).bit_length()
        )
    keys = sorted(set(values))
    table = map(string, keys) if encoding == DICT_BYTES else (uvarint(b - a) for a, b in pairwise([0, *keys]))
    places = {key: place for place, key in enumerate(keys)}
    ordinals = _packed([places[value] for value in values], (len(keys) - 1).bit_length())
    return uvarint(len(keys)) + b"".join(table) + ordinals


def framed(encoding, data, rows, *, codec=NONE, stored=None, size=None, bitmap=None, kind=None):
    """A chunk with a right checksum."""
    if stored is None and codec == LZ4:
        stored = b"\1" + lz4.block.compress(data, store_size=False)
    elif stored is None:
        stored = zstandard.compress(data) if codec == ZSTD else data
    head = bytes([encoding >= RAW if kind is None else kind, encoding, codec, bitmap is not None])
    lengths = uvarint(rows) + uvarint(len(data) if size is None else size) + uvarint(len(stored))
    presence = b"" if bitmap is None else string(bitmap)
    return head + lengths + presence + struct.pack("<Q", xxh64_intdigest(stored)) + stored


def bloom(values, probes=7):
    words = len(values) * 10 // 64 + 1
    bits = bytearray(8 * words)
    for value in values:
        first = xxh64_intdigest(value if isinstance(value, bytes) else struct.pack("<Q", value))
        step = (first >> 33 | first << 31) % WRAP
        for probe in range(probes):
            bit = (first + probe * step) % WRAP % (64 * words)
            bits[bit // 8] |= 1 << bit % 8
    return bytes([probes]) + uvarint(words) + bits


def inverted(postings):
    """`postings` gives the rows of each key, in the order to write them."""
    is_bytes = any(isinstance(key, bytes) for key in postings)
    entries = (
        (string if is_bytes else uvarint)(k) + string(BitMap(rows).serialize())
        for k, rows in postings.items()
    )
    return bytes([is_bytes]) + uvarint(len(postings)) + b"".join(entries)


@dataclass
class Chunk:
    """A chunk's bytes, and what the footer says about them."""

    data: bytes
    rows: int
    non_null: int
    low: int | bytes = 0
    high: int | bytes = WRAP - 1
    index: bytes = b""


def chunk(values, encoding=None, *, codec=NONE, index=None):
    """`values` are integers or bytes, and None. `index` is "bloom" or "inverted"."""
    values = [value % WRAP if isinstance(value, int) else value for value in values]
    present = [value for value in values if value is not None]
    if encoding is None:
        encoding = DICT_BYTES if isinstance(present[0], bytes) else VARINT
    blank = b"" if encoding >= RAW else 0
    bitmap = _packed([value is not None for value in values], 1)[1:] if len(present) < len(values) else None
    data = encoded(encoding, [blank if value is None else value for value in values])
    blob = b""
    if index == "bloom":
        blob = b"\1" + bloom(set(present))
    elif index == "inverted":
        rows = {
            key: [row for row, value in enumerate(values) if value == key] for key in sorted(set(present))
        }
        blob = b"\2" + inverted(rows)
    data = framed(encoding, data, len(values), codec=codec, bitmap=bitmap)
    return Chunk(
        data, len(values), len(present), min(present, default=blank), max(present, default=blank), blob
    )


def header(version=1, created=0, flags=0):
    fields = struct.pack("<4sHHQ16s", b"NTCF", version, flags, created, b"")
    return fields + struct.pack("<I", crc32c(fields))


def sealed(body):
    return body + struct.pack("<II4s", len(body), crc32c(body), b"NTCF")


def schema(columns):
    """`columns` has a name and a type for each, as a dict or as pairs."""
    pairs = list(columns.items() if isinstance(columns, dict) else columns)
    described = (
        string(name.encode(errors="surrogateescape"))
        + bytes([TYPES.index(type) if type in TYPES else type, 0])
        for name, type in pairs
    )
    return struct.pack("<I", 7) + string(b"forged") + b"\1\0" + uvarint(len(pairs)) + b"".join(described)


class Forge:
    """A file that grows by segments and checkpoints."""

    def __init__(self, columns, created=0):
        self.data = bytearray(header(created=created))
        self.schema = schema(columns)
        self.directory = []
        self.rows = 0

    def add(self, *chunks):
        """A list stands for `chunk` of it."""
        chunks = [one if isinstance(one, Chunk) else chunk(one) for one in chunks]
        start, entries = len(self.data), b""
        for one in chunks:
            offset = len(self.data)
            self.data += one.data + one.index
            index_offset = offset + len(one.data) if one.index else 0
            entries += struct.pack(
                "<4QB", offset, len(one.data), index_offset, len(one.index), one.non_null < one.rows
            )
            entries += uvarint(one.non_null)
            is_bytes = isinstance(one.low, bytes)
            entries += (
                string(one.low) + string(one.high) if is_bytes else struct.pack("<QQ", one.low, one.high)
            )
        extent = struct.pack("<QQ", start, len(self.data) - start)
        self.directory.append(extent + uvarint(chunks[0].rows) + bytes(16) + uvarint(len(chunks)) + entries)
        self.rows += chunks[0].rows
        return self

    def body(self):
        totals = struct.pack("<3Q", self.rows, 0, 0) + uvarint(len(self.directory))
        return self.schema + string(b"test") + totals + b"".join(self.directory)

    def checkpoint(self, body=None):
        """The whole file so far."""
        self.data += sealed(self.body() if body is None else body)
        return bytes(self.data)


def table(columns, *segments):
    forge = Forge(columns)
    for segment in segments:
        forge.add(*segment)
    return forge.checkpoint()
