import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import FormatError
from formats.slz.layout import MAX_BLOCKS
from tests.capped import capped
from tests.formats.slz.samples import HEADER, MIB, SAMPLES, changed, framed, read, stream, streams_of
from tests.fuzz.slz import exercise, seeds

SEEDS = seeds()
TWO_GIB_DICTIONARY = changed(HEADER, 7, b"\x0f")
READ_THE_END = """
from formats import slz
from formats.cache import Cache
with slz.open(sys.argv[1], cache=Cache(8 << 20)) as reader:
    print(reader.read_at(max(0, reader.size - 4), 4))
"""


@pytest.fixture(scope="module")
def zeros():
    """A block that holds 16 MiB."""
    return stream(bytes(16 * MIB))


@pytest.fixture
def outcome(tmp_path):
    def outcome(file, memory=512 * MIB):
        (tmp_path / "x.slz").write_bytes(file)
        return capped(READ_THE_END, tmp_path / "x.slz", memory=memory)

    return outcome


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
def test_a_truncation_is_an_error_and_a_flipped_bit_never_gives_other_bytes(seed):
    content = read(seed)
    for at in range(len(seed)):
        with pytest.raises(FormatError):
            read(seed[:at])
        for bit in range(8) if at < 17 else [at % 8]:
            with suppress(FormatError):
                assert read(changed(seed, at, bytes([seed[at] ^ 1 << bit]))) == content


@settings(max_examples=300)
@given(st.sampled_from(SEEDS), st.lists(st.tuples(st.integers(4, 200), st.binary(max_size=4)), max_size=4))
def test_mutations_behind_a_mended_frame_give_only_our_errors(seed, changes):
    for at, replacement in changes:
        seed = changed(seed, at, replacement)
    exercise(seed)


def test_a_few_bytes_cannot_declare_gigabytes(outcome):
    assert "more than the blocks can hold" in outcome(framed([stream(b"x")], b"x", size=8 << 30))


def test_a_huge_dictionary_for_little_content_costs_nothing(outcome):
    assert outcome(framed([stream(b"tiny")], b"tiny", header=TWO_GIB_DICTIONARY)) == "b'tiny'"


def test_a_dictionary_over_the_limit_is_refused_by_name(outcome, zeros):
    file = framed([zeros] * 128, b"", header=TWO_GIB_DICTIONARY, size=2 << 30)
    assert outcome(file).startswith("LimitExceeded: the file needs a dictionary of 2,147,483,648 bytes")


@pytest.mark.parametrize("properties", [b"\x5d", b"\x62"])
def test_a_dictionary_that_memory_cannot_hold_is_an_error_of_ours(outcome, properties):
    file = framed([bytes(200_000)], b"", header=HEADER[:6] + properties + b"\x0e", size=1 << 30)
    assert outcome(file).startswith("LimitExceeded: there is not enough memory")


def test_decoding_stops_at_the_declared_size(outcome, zeros):
    assert "more than the 10 bytes" in outcome(framed([zeros] * 4096, bytes(10)))


@pytest.mark.slow
def test_content_larger_than_memory_is_read_in_bounded_memory(outcome, zeros):
    file = framed([zeros] * 20, bytes(320 * MIB))
    assert outcome(file, memory=300 * MIB) == str(bytes(4))


def test_millions_of_tiny_blocks_are_refused_by_name(outcome):
    block = struct.pack("<Q", 1) + b"\0"
    file = HEADER + block * (2 * MAX_BLOCKS) + framed([], b"")[8:]
    assert outcome(file) == "LimitExceeded: the file has more than the limit of 1,048,576 blocks"


def test_fewer_blocks_are_allowed_where_each_resets_megabytes_of_tables(outcome):
    file = framed([stream(b"")] * 100_000, b"", header=changed(HEADER, 6, bytes([4 * 9 + 8])))
    assert outcome(file) == "LimitExceeded: the file has more than the limit of 4,096 blocks"


def test_what_follows_an_end_marker_is_not_hoarded(outcome):
    wide = (SAMPLES / "lc8.slz").read_bytes()
    file = framed([streams_of(wide)[0] + bytes(2 * MIB)], read(wide), header=wide[:8])
    assert "bytes after its LZMA end marker" in outcome(file)
