"""Small files that ask for much, each read under a cap on memory and time."""

import struct

import pytest
import zstandard

from formats.ntcf import limits
from tests.capped import capped
from tests.formats.ntcf import forging as f
from tests.formats.ntcf.forging import Chunk, Forge, framed, sealed, string, uvarint

MIB = 1 << 20
READ = """
from formats import ntcf
from formats.source import chunks
table = ntcf.open(sys.argv[1])
print(sum(map(len, chunks(table.text()))))
"""


def zero_width(rows):
    return Chunk(framed(f.BITPACK, b"\0\0", rows), rows, rows, 0, 0)


def zeros(size, **options):
    """A zstd frame of `size` zero bytes."""
    compressor = zstandard.ZstdCompressor(1, **options).compressobj(size)
    return b"".join(compressor.compress(bytes(MIB)) for _ in range(size // MIB)) + compressor.flush()


def repeated(size, rows):
    data = string(b"x" * size) + uvarint(rows)
    return Chunk(framed(f.RLE_BYTES, data, rows, codec=f.ZSTD), rows, rows, b"x", b"y")


def one(chunk):
    return f.table({"v": "uint"}, [Chunk(chunk, 1, 1)])


def wide(type, chunk, columns, segments=1):
    return f.table({f"c{n}": type for n in range(columns)}, *[[chunk] * columns] * segments)


def footer_only(body):
    return f.header() + sealed(body + bytes(40))


def false_trailers(length, count):
    return f.header() + bytes(length) + struct.pack("<II4s", length, 1, b"NTCF") * count


def uncompressed_value(size):
    return f.table({"v": "string"}, [Chunk(framed(f.RAW, string(bytes(size)), 1), 1, 1, b"", b"x")])


def false_footers():
    forge = Forge({"v": "uint"})
    for _ in range(2000):
        forge.add(zero_width(1))
    return bytes(forge.data) + b"gap" + sealed(forge.body()) * 200 + b"unfinished"


BOMBS = {
    "columns, over": lambda: footer_only(bytes(7) + uvarint(1 << 40)),
    "bytes in a name": lambda: footer_only(bytes(4) + uvarint(1 << 40)),
    "chunks (segments times columns)": lambda: footer_only(
        Forge({"v": "uint"}).body()[:-1] + uvarint(1 << 20)
    ),
    "bytes in the footer": lambda: false_trailers(limits.MAX_FOOTER_SIZE + 1, 1),
    "rows in a segment": lambda: wide("uint", zero_width(1 << 24), 1),
    "values in a segment": lambda: wide("uint", zero_width(1 << 14), 4096),
    "values in a file of": lambda: wide("uint", zero_width(1 << 22), 1, segments=1000),
    "bytes in a decompressed chunk": lambda: one(framed(f.PLAIN, b"", 1, codec=f.LZ4, size=1 << 32)),
    "over the ratio limit": lambda: one(
        framed(0, b"", 1, codec=f.ZSTD, stored=zeros(99 * MIB), size=99 * MIB)
    ),
    "entries in a dictionary": lambda: one(framed(f.DICT_INT, uvarint(1 << 40) + bytes(9), 1)),
    "bytes in a value": lambda: uncompressed_value(limits.MAX_VALUE_SIZE + 1),
    "bytes of text in a chunk": lambda: wide("string", repeated(16 * MIB - 9, 1_000_000), 1),
    "decoded bytes in a segment": lambda: wide("string", repeated(16 * MIB - 9, 1), 500),
    "bytes in a row": lambda: wide("string", repeated(16 * MIB - 9, 1), 3),
    "too many false trailers": lambda: f.header() + b"NTCF" * 5_000_000,
    "false trailers hide": lambda: false_trailers(8 * MIB, 100_000),
    "hide any checkpoint": false_footers,
}


def outcome(tmp_path, data, code=READ, **caps):
    (tmp_path / "bomb.ntcf").write_bytes(data)
    return capped(code, tmp_path / "bomb.ntcf", **caps)


@pytest.mark.slow
@pytest.mark.parametrize("name", BOMBS)
def test_a_file_past_a_limit_is_refused_by_name(tmp_path, name):
    message = outcome(tmp_path, BOMBS[name]())
    assert message.startswith("LimitExceeded: ")
    assert name in message


@pytest.mark.parametrize("has_size", [True, False])
def test_a_zstd_frame_is_never_unpacked_past_the_declared_length(tmp_path, has_size):
    chunk = framed(f.PLAIN, bytes(8), 1, codec=f.ZSTD, stored=zeros(600 * MIB, write_content_size=has_size))
    assert outcome(tmp_path, one(chunk), memory=500 * MIB).startswith("Damaged: ")


def test_a_run_is_never_expanded_past_the_rows(tmp_path):
    assert "run lengths" in outcome(tmp_path, one(framed(f.RLE, b"\1" + uvarint(1 << 40), 1)))


def test_text_far_larger_than_the_memory_is_read_in_pieces(tmp_path):
    data = wide("string", repeated(MIB - 1, 900), 1)
    assert outcome(tmp_path, data, memory=700 * MIB, seconds=20) == str(len("c0\n") + 900 * MIB)
