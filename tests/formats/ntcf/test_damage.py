"""Truncations, flipped bits and mutations give the right rows or one of our errors."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import BytesSource, FormatError, ntcf
from formats.ntcf.footer import read_footer
from tests.formats.ntcf.samples import HONEYPOT, SAMPLES, WEB, csv_of, whole
from tests.fuzz import filters as fuzz_filters
from tests.fuzz import ntcf as fuzz_ntcf

SEEDS = fuzz_ntcf.seeds()
WEB_LINES = csv_of(WEB.types, WEB.rows).splitlines()
EDITS = st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), min_size=1, max_size=3)
TOKENS = [
    *"tanpsb()'\",=<>~/%. ",
    "ip",
    " and ",
    " or ",
    "not ",
    " in ",
    " is null",
    "..",
    "7",
    "::1",
    "2024-06",
]


def flipped(data, bit):
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


def rows_of(data):
    """The rows, and whether they are those of a checkpoint. None if the file is refused."""
    with suppress(FormatError):
        table = ntcf.open(BytesSource(data))
        return table.batches(binary=True).read_all(), table.recovered


@pytest.mark.slow
@pytest.mark.parametrize("data", SEEDS, ids=range(len(SEEDS)))
def test_no_flipped_bit_in_a_segment_changes_the_rows(data):
    expected = rows_of(data)
    (first, *_) = read_footer(BytesSource(data)).segments
    for bit in range(8 * (first.chunks[0].offset + first.chunks[0].length)):
        assert rows_of(flipped(data, bit)) in (None, expected), bit


@pytest.mark.parametrize("name", SAMPLES)
def test_no_other_encoding_passes_for_a_chunks_own(name):
    """The encodingID has no checksum, and three encodings are all runs of varints."""
    data = SAMPLES[name].data
    for segment in read_footer(BytesSource(data)).segments[:1]:
        for column, entry in zip(SAMPLES[name].types, segment.chunks, strict=True):
            expected = next(SAMPLES[name].open().batches([column]))
            for bit in range(8 * entry.offset + 8, 8 * entry.offset + 11):
                with suppress(FormatError):
                    found = next(ntcf.open(BytesSource(flipped(data, bit))).batches([column]))
                    assert found == expected, column


@settings(max_examples=60)
@given(st.randoms(use_true_random=True))
def test_a_flipped_bit_or_a_cut_in_a_real_file_gives_the_rows_of_a_checkpoint_or_an_error(chance):
    bit = chance.randrange(8 * len(WEB.data))
    for data in (flipped(WEB.data, bit), WEB.data[: bit // 8]):
        with suppress(FormatError):
            table = ntcf.open(BytesSource(data))
            assert table.count() in (800, 1600, 2400)
            assert whole(table.text()).splitlines() == WEB_LINES[: table.count() + 1]


@settings(max_examples=40)
@given(st.randoms(use_true_random=True))
def test_a_flipped_bit_in_an_index_changes_no_answer_of_a_file_that_verifies(chance):
    entry = read_footer(BytesSource(HONEYPOT.data)).segments[0].chunks[3]
    bit = 8 * entry.index_offset + chance.randrange(8 * entry.index_length)
    table = ntcf.open(BytesSource(flipped(HONEYPOT.data, bit)))
    with suppress(FormatError):
        answer = whole(table.where("dstport in (22, 23)").text())
        table.verify()
        assert answer == csv_of(HONEYPOT.types, [row for row in HONEYPOT.rows if row["dstport"] in (22, 23)])


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(SEEDS), EDITS)
def test_mutations_behind_repaired_checksums_raise_only_our_errors(seed, edits):
    data = bytearray(seed)
    for place, byte in edits:
        data[36 + int(place * (len(data) - 48))] = byte
    fuzz_ntcf.exercise(bytes(data))


def test_repairing_lets_a_changed_value_through():
    changed = SEEDS[0].replace((300).to_bytes(8, "little"), (301).to_bytes(8, "little"))
    assert rows_of(changed) is None
    assert 301 in rows_of(fuzz_ntcf.repaired(changed))[0]["v"].to_pylist()


@settings(max_examples=300)
@given(
    st.sampled_from(fuzz_filters.seeds()),
    st.integers(0, 60),
    st.integers(0, 9),
    st.lists(st.sampled_from(TOKENS)),
)
def test_a_mutated_filter_is_answered_or_refused(seed, place, length, tokens):
    fuzz_filters.exercise(seed[:place] + "".join(tokens).encode() + seed[place + length :])
