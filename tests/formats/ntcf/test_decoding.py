import random

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from pyroaring import BitMap

from formats import BytesSource, Damaged, Unsupported, ntcf
from tests.formats.ntcf import forging as f
from tests.formats.ntcf.forging import Chunk, framed, string, uvarint

CODECS = st.sampled_from([f.NONE, f.ZSTD, f.LZ4])
NUMBERS = st.integers(0, 64).flatmap(lambda bits: st.integers(0, (1 << bits) - 1))


def opened(type, chunk):
    return ntcf.open(BytesSource(f.table({"v": type}, [chunk])))


def values_of(view):
    return view.batches(["v"], binary=True).read_all()["v"].to_pylist()


def check_whole_and_sparse(type, values, encoding, codec):
    """A question that wants few rows decodes only those, by other code."""
    data = f.table({"v": type, "row": "uint"}, [f.chunk(values, encoding, codec=codec), range(len(values))])
    some = sorted({0, len(values) // 3, len(values) - 1})
    view = ntcf.open(BytesSource(data)).where(f"row in ({','.join(map(str, some))})")
    assert values_of(view) == [values[row] for row in some]
    assert values_of(ntcf.open(BytesSource(data))) == values


def columns(values):
    pools = st.lists(st.none() | values, min_size=1, max_size=20)
    return st.builds(
        lambda pool, n, r: r.choices(pool, k=n), pools, st.integers(1, 150), st.randoms(use_true_random=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("encoding", range(7))
@settings(max_examples=40)
@given(columns(NUMBERS), CODECS)
def test_every_integer_encoding_is_exact(encoding, values, codec):
    check_whole_and_sparse("uint", values, encoding, codec)


@pytest.mark.parametrize("encoding", [f.RAW, f.DICT_BYTES, f.RLE_BYTES])
@settings(max_examples=40)
@given(columns(st.binary(max_size=4) | st.binary(min_size=126, max_size=130)), CODECS)
def test_every_byte_encoding_is_exact(encoding, values, codec):
    check_whole_and_sparse("string", values, encoding, codec)


def test_bit_packing_is_exact_at_every_width():
    for width in range(65):
        values = [0, (1 << width) - 1, *(random.Random(n).getrandbits(width) for n in range(99))]
        check_whole_and_sparse("uint", values, f.BITPACK, f.NONE)


def test_strings_that_only_average_the_first_ones_length_are_told_apart():
    check_whole_and_sparse("string", [b"ab", b"c", b"d\2f"], f.RAW, f.NONE)


def test_the_placeholder_of_a_null_is_ignored_whatever_it_is():
    table = opened("uint", Chunk(framed(f.VARINT, b"\7\x63\7", 3, bitmap=b"\5"), 3, 2, 7, 7))
    assert values_of(table) == [7, None, 7]
    assert table.where("v=99").count() == 0


def test_a_segment_may_have_no_rows():
    data = f.table({"v": "uint"}, [Chunk(framed(f.PLAIN, b"", 0), 0, 0)], [[4]])
    assert values_of(ntcf.open(BytesSource(data))) == [4]
    ntcf.open(BytesSource(data)).verify()


def test_lz4_may_store_its_data_raw():
    chunk = framed(f.VARINT, b"\1\2\3", 3, codec=f.LZ4, stored=b"\0\1\2\3")
    assert values_of(opened("uint", Chunk(chunk, 3, 3))) == [1, 2, 3]


THREE = b"\1\2\3"
WHOLE = framed(f.VARINT, THREE, 3)
SIZELESS = zstandard.ZstdCompressor(write_content_size=False).compress

BAD_INTEGERS = [
    (WHOLE[:-1] + b"\4", "fails its checksum"),
    (WHOLE + b"\0", "disagree on its length"),
    (WHOLE[:9], "cut short"),
    (framed(f.VARINT, THREE, 3, kind=1), "its kind"),
    (framed(f.VARINT, THREE + b"\4", 4), "number of rows"),
    (framed(f.VARINT, THREE, 3, bitmap=b"\3"), "number of nulls"),
    (framed(f.VARINT, THREE, 3, bitmap=b"\7\0"), "bitmap has the wrong length"),
    (framed(f.VARINT, THREE, 3, size=4), "declared length"),
    (framed(f.VARINT, THREE, 3, codec=f.ZSTD, size=2), "declared length"),
    (framed(f.VARINT, THREE, 3, codec=f.ZSTD, stored=SIZELESS(THREE[:2])), "declared length"),
    (framed(f.VARINT, THREE, 3, codec=f.ZSTD, stored=SIZELESS(THREE * 99)), "longer than declared"),
    (framed(f.VARINT, THREE, 3, codec=f.ZSTD, stored=zstandard.compress(THREE) * 2), "zstd data is corrupt"),
    (framed(f.VARINT, THREE, 3, codec=f.ZSTD, stored=b"junk"), "zstd data is corrupt"),
    (framed(f.VARINT, THREE, 3, codec=f.LZ4, stored=b"\2" + THREE), "selector"),
    (framed(f.VARINT, THREE, 3, codec=f.LZ4, stored=b""), "selector"),
    (framed(f.VARINT, THREE, 3, codec=f.LZ4, size=4), "declared length"),
    (framed(f.VARINT, THREE * 2, 3, codec=f.LZ4, size=3), "longer than declared"),
    (framed(f.PLAIN, bytes(23), 3), "number of values"),
    (framed(f.VARINT, b"\1\2", 3), "number of values"),
    (framed(f.DELTA, THREE + b"\4", 3), "number of values"),
    (framed(f.DELTA_OF_DELTA, THREE + b"\x80", 3), "number of values"),
    (framed(f.VARINT, b"\1\2" + uvarint(1 << 64), 3), "more than 64 bits"),
    (framed(f.VARINT, b"\1\2" + b"\x80" * 10 + b"\0", 3), "more than 64 bits"),
    (framed(f.RLE, b"\7\2", 3), "run lengths"),
    (framed(f.RLE, b"\7\3\7", 3), "number of values"),
    (framed(f.RLE, b"\7\4\7" + uvarint((1 << 64) - 1), 3), "run lengths"),
    (framed(f.BITPACK, b"\0\x41" + bytes(25), 3), "65 bits"),
    (framed(f.BITPACK, b"\0\x08\1\2", 3), "number of values"),
    (framed(f.DICT_INT, b"\3" + THREE + b"\2\x30", 3), "ordinal lies outside"),
    (framed(f.DICT_INT, b"\0\0", 3), "ordinal lies outside"),
    (framed(f.DICT_INT, b"\3" + THREE + b"\1\0", 3), "does not fit"),
]
BAD_STRINGS = [
    (framed(f.RAW, b"\1a\1b", 3), "number of values"),
    (framed(f.RAW, b"\1a\1b\5c", 3), "number of values"),
    (framed(f.RAW, b"\1a\1b" + uvarint(1 << 63), 3), "cut short"),
    (framed(f.RLE_BYTES, b"\1a\2", 3), "run lengths"),
    (framed(f.RLE_BYTES, b"\1a", 3), "cut short"),
    (framed(f.DICT_BYTES, b"\3\1a\1b\1c\2\3", 3), "ordinal lies outside"),
]


@pytest.mark.parametrize(
    ("type", "chunk", "message"),
    [
        *(("uint", Chunk(data, 3, 3), message) for data, message in BAD_INTEGERS),
        *(("string", Chunk(data, 3, 3, b"a", b"c"), message) for data, message in BAD_STRINGS),
        ("uint", Chunk(WHOLE, 3, 3, 1, 2), "outside the chunk's zone map"),
        ("bool", f.chunk([0, 2]), "neither 0 nor 1"),
        ("ip", f.chunk([bytes(16), bytes(4)]), "16 bytes"),
    ],
)
def test_a_chunk_that_breaks_the_rules_is_refused_by_place(type, chunk, message):
    with pytest.raises(Damaged, match=f"segment 0, column v: .*{message}"):
        values_of(opened(type, chunk))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (framed(7, THREE, 3), "unknown encoding 7"),
        (framed(f.RAW, THREE, 3, kind=0), "unknown encoding 64 for integer"),
        (framed(f.VARINT, THREE, 3, codec=3), "unknown compression 3"),
        (WHOLE[:3] + b"\2" + WHOLE[4:], "unknown chunk flags 0x02"),
    ],
)
def test_an_unknown_identifier_is_refused_and_not_guessed_at(data, message):
    with pytest.raises(Unsupported, match=message):
        values_of(opened("uint", Chunk(data, 3, 3)))


def test_a_bad_chunk_fails_only_the_questions_that_need_it():
    bad = Chunk(WHOLE[:-1] + b"\4", 3, 3)
    table = ntcf.open(BytesSource(f.table({"n": "uint", "v": "uint"}, [[1, 2, 3], bad], [[4], [5]])))
    assert table.where("n>=2").count() == 3
    assert values_of(table.where("n=4")) == [5]
    with pytest.raises(Damaged):
        values_of(table)


def indexed(index):
    return opened("uint", Chunk(WHOLE, 3, 3, 1, 3, index))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (b"\4", "unknown index flags"),
        (b"\1\7\2" + bytes(8), "disagree on its length"),
        (b"\1\7" + uvarint(1 << 62), "disagree on its length"),
        (b"\1" + f.bloom({1, 2, 3}) + b"\0", "disagree on its length"),
        (b"\2" + f.inverted({b"a": [0]}), "wrong kind"),
        (b"\2" + f.inverted({2: [1], 1: [0]}), "out of order"),
        (b"\2" + f.inverted({1: [0], 3: [2]}), "number of values"),
        (b"\2" + f.inverted({1: [0], 2: [0], 3: [2]}), "under two keys"),
        (b"\2" + f.inverted({2: [3]}), "outside its segment"),
        (b"\2" + f.inverted({2: [1]})[:-1], "cut short"),
        (b"\2\0\1\2" + string(b"junk"), "not a Roaring bitmap"),
        (b"\2\0\1\2" + string(b""), "not a Roaring bitmap"),
        (b"\2\0\1\2" + string(BitMap([0, 1]).serialize()[:-4] + b"\x09\0\1\0"), "not a Roaring bitmap"),
    ],
)
def test_an_index_that_breaks_the_rules_is_refused(index, message):
    with pytest.raises((Damaged, Unsupported), match=message):
        indexed(index).where("v=2").count()


def test_a_bloom_filter_of_no_bits_rules_nothing_out():
    assert indexed(b"\1\7\0").where("v=2").count() == 1


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (b"\1" + f.bloom({1, 3}), "Bloom filter misses"),
        (b"\2" + f.inverted({1: [0], 2: [2], 3: [1]}), "inverted index disagrees"),
        (b"\2" + f.inverted({1: [0], 2: [1], 4: [2]}), "inverted index disagrees"),
    ],
)
def test_verify_finds_an_index_that_is_well_formed_but_wrong(index, message):
    with pytest.raises(Damaged, match=message):
        indexed(index).verify()


def test_verify_finds_text_outside_its_zone_map():
    chunk = f.chunk([b"a", b"z"])
    chunk.high = b"m"
    with pytest.raises(Damaged, match="zone map"):
        opened("string", chunk).verify()
