import csv
import io
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats import BytesSource, Damaged, ntcf
from formats.cache import Cache
from formats.ntcf.rendering import lines, reports, text
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import address
from tests.formats.ntcf.samples import FLOWS, SAMPLES, Watched, csv_of, json_rows, shown_rows, whole

GROUPS = st.sampled_from([0, 0, 0, 1, 0xA0, 0xFFFF])
FRAGMENTS = [bytes([byte]) for byte in b"a ,\"'\\=+-@1.\t\r\n\0\x1b\x7f\x80\xc2\xff"] + [
    *(character.encode() for character in "é\x85\u2028＝😀"),
    b"\xed\xa0\x80",
    b"\xf4\x90\x80\x80",
    b"\xc0\x80",
]
VALUES = {
    "timestamp": st.integers(-(1 << 63), (1 << 63) - 1),
    "ip": st.ip_addresses().map(address)
    | st.lists(GROUPS, min_size=8, max_size=8).map(lambda groups: b"".join(g.to_bytes(2) for g in groups)),
    "uint": st.integers(0, (1 << 64) - 1)
    | st.builds(lambda p, d: 10**p - d, st.integers(0, 19), st.integers(0, 1)),
    "string": st.lists(st.sampled_from(FRAGMENTS), max_size=5).map(b"".join),
    "bool": st.booleans(),
}
TYPES = {type: type for type in VALUES}


@pytest.fixture
def always_measured(monkeypatch):
    """Sizes come from widths however few the rows, and a read fails if its text has another size."""
    monkeypatch.setattr(reports, "FEW_ROWS", 0)


def table_of(types, rows):
    encodings = {"ip": forging.DICT_BYTES, "string": forging.RAW}
    chunks = [
        forging.chunk([row[name] for row in rows], encodings.get(type, 1)) for name, type in types.items()
    ]
    return ntcf.open(BytesSource(forging.table(types, chunks)))


@given(st.lists(st.fixed_dictionaries({t: v | st.none() for t, v in VALUES.items()}), min_size=1, max_size=8))
def test_any_values_are_spelled_as_python_spells_them(always_measured, rows):
    table = table_of(TYPES, rows)
    assert whole(table.text("csv")) == csv_of(TYPES, rows)
    assert json_rows(table) == shown_rows(TYPES, rows)
    assert all(line.isprintable() for line in whole(table.text("jsonl")).decode().split("\n"))


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        (None, ""),
        (b"", '""'),
        (b'a,"b"', '"a,""b"""'),
        (b"two\r\nlines", r"two\x0d\x0alines"),
        (b"\x1b[2J\xc2\x9b", r"\x1b[2J\xc2\x9b"),
        (b"caf\xe9 caf\xc3\xa9", r"caf\xe9 café"),
        (b"=1+1", "'=1+1"),
        (b" =1+1", "' =1+1"),
        (b"@SUM(A1,A2)", '"\'@SUM(A1,A2)"'),
        (b"+cmd", "'+cmd"),
        (b"-2+3", "'-2+3"),
        ("＝1".encode(), "'＝1"),
        (b"\t=1", r"\x09=1"),
        (b"-", "-"),
        (b"-1.5", "-1.5"),
    ],
)
def test_a_csv_cell_is_one_line_and_never_a_formula(value, cell):
    assert whole(table_of({"v": "string"}, [{"v": value}]).text()).decode() == f"v\n{cell}\n"


def test_column_names_are_escaped_like_values():
    table = table_of({'=a,"b"\n': "uint"}, [{'=a,"b"\n': 1}])
    assert list(csv.reader(io.StringIO(whole(table.text()).decode()))) == [['\'=a,"b"\\x0a'], ["1"]]
    assert json.loads(whole(table.text("jsonl"))) == {'=a,"b"\n': 1}


@pytest.mark.parametrize("name", ["edge-types", "honeypot-zstd-inverted"])
def test_any_read_is_right_with_small_pieces_and_no_room_to_cache(monkeypatch, always_measured, name):
    monkeypatch.setattr(lines, "PIECE_SIZE", 20_000)
    monkeypatch.setattr(text, "STREAMING", 100)
    sample, chance = SAMPLES[name], random.Random(0)
    expected = csv_of(sample.types, sample.rows)
    source = ntcf.open(BytesSource(sample.data), cache=Cache(1)).text()
    assert whole(source) == expected
    for _ in range(40):
        offset, length = chance.randrange(len(expected) + 9), chance.choice([0, 1, 4096, 30_000])
        assert source.read_at(offset, length) == expected[offset : offset + length]


def test_a_size_needs_no_rendering_and_a_read_renders_only_its_segment(monkeypatch, always_measured):
    rendered, render = [], lines.Lines.render
    monkeypatch.setattr(lines.Lines, "render", lambda *arguments: rendered.append(1) or render(*arguments))
    file, expected = Watched(FLOWS.data), csv_of(FLOWS.types, FLOWS.rows)
    source = ntcf.open(file, cache=Cache(1)).text()
    assert (source.size, rendered) == (len(expected), [])
    file.forget()
    assert source.read_at(source.size - 500, 500) == expected[-500:]
    assert ({segment for segment, _ in file.chunks}, rendered) == ({3}, [1])


def test_rows_that_change_under_a_reader_are_an_error(tmp_path, always_measured):
    def data(number):
        return forging.table(
            {"n": "uint"}, [forging.Chunk(forging.chunk([number], forging.PLAIN).data, 1, 1)], [[1]]
        )

    path = tmp_path / "t.ntcf"
    path.write_bytes(data(5))
    with ntcf.open(path, cache=Cache(1)) as table:
        source = table.text()
        source.read_at(source.size - 1, 1)
        path.write_bytes(data(5000))
        with pytest.raises(Damaged, match="the file has changed"):
            whole(source)


@pytest.mark.parametrize("piece_size", [2000, reports.PIECE_SIZE])
def test_short_segments_between_long_ones_keep_their_places(monkeypatch, piece_size):
    monkeypatch.setattr(reports, "FEW_ROWS", 10)
    monkeypatch.setattr(reports, "PIECE_SIZE", piece_size)
    types, rows, segments = {"uint": "uint", "string": "string"}, [], []
    for number, length in enumerate([3, 1, 40, 2, 10, 9, 11, 1]):
        numbers = [None if number == 3 else 100 * number + row for row in range(length)]
        strings = [None if row == 5 else b"a\n%d" % (number + row % 3) for row in range(length)]
        encoding = forging.DICT_BYTES if number % 2 else forging.RAW
        segments.append([forging.chunk(numbers, forging.BITPACK), forging.chunk(strings, encoding)])
        rows += [dict(zip(types, pair, strict=True)) for pair in zip(numbers, strings, strict=True)]
    table = ntcf.open(BytesSource(forging.table(types, *segments)))
    assert whole(table.text("csv")) == csv_of(types, rows)
