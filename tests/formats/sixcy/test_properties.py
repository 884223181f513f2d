import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import FormatError
from tests.formats.sixcy.samples import contents, opened, packed, text
from tests.fuzz.sixcy import exercise, seeds

FILES = {"a": text(1024) * 2 + text(300, 1), "b": b"b" * 200, "c": b"", "d": b"d" * 99}


def check_right_bytes_or_an_error(data):
    truth = FILES | {f"file_{n:08x}": content for n, content in enumerate(FILES.values())}
    truth["solid_00000000"] = FILES["b"] + FILES["d"]
    with suppress(FormatError):
        archive = opened(data)
        if not archive.recovered:
            assert [(m.name, m.size) for m in archive.members] == [(n, len(c)) for n, c in FILES.items()]
        for member in archive.members:
            for offset in range(0, member.size, 1024):
                with suppress(FormatError):
                    assert archive.open(member).read_at(offset, 1024) == truth[member.name][offset:][:1024]
        archive.verify()
        assert contents(data) == FILES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codec", "solid"), [("zstd", False), ("zstd", True), ("lz4", True), ("brotli", True), ("lzma", False)]
)
def test_a_flip_in_any_byte_or_a_cut_anywhere_gives_the_right_bytes_or_an_error(codec, solid):
    data, chance = packed(FILES, codec=codec, solid=solid, chunk_size=1024), random.Random(0)
    for offset in range(len(data)):
        changed = bytearray(data)
        changed[offset] ^= 1 << chance.randrange(8)
        check_right_bytes_or_an_error(changed)
        if offset % 5 == 0:
            check_right_bytes_or_an_error(data[:offset])


@pytest.mark.slow
def test_mutations_behind_repaired_checksums_raise_only_our_errors():
    chance, outcomes = random.Random(0), []
    for seed in seeds():
        assert exercise(seed)
        for _ in range(250):
            data = bytearray(seed)
            for _ in range(chance.choice([1, 1, 2, 5])):
                at = chance.randrange(len(data))
                data[at : at + chance.choice([1, 1, 1, 0, 4])] = chance.choice(
                    [chance.randbytes(1), b"0", b"9", b"\xff", b"/"]
                )
            outcomes.append(exercise(bytes(data)))
    assert 0.05 < sum(outcomes) / len(outcomes) < 0.95


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.dictionaries(st.text(), st.lists(st.sampled_from([b"a" * 1024, b"b" * 512, b"c"])).map(b"".join)),
    st.sampled_from(["zstd", "lz4", "brotli", "lzma", "none"]),
    st.booleans(),
    st.booleans(),
)
def test_any_files_come_back_under_any_settings(files, codec, solid, dedup):
    archive = packed(files, codec=codec, solid=solid, dedup=dedup, chunk_size=1024, solid_size=1500)
    assert contents(archive) == files
    opened(archive).verify()
