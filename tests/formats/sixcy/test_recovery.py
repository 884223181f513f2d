import pytest

from formats import BytesSource, Damaged, sixcy
from tests.formats.sixcy.forging import Forge, block, offsets, superblock, without_index
from tests.formats.sixcy.samples import contents, flipped, opened, packed, sample, text
from tests.programs import PASSPHRASE

CHUNK = 1024
FILES = {"a": text(8 * CHUNK, 1), "b": text(2 * CHUNK + 5, 2)}
ARCHIVE = packed(FILES, chunk_size=CHUNK)
BLOCKS = offsets(ARCHIVE)
RECOVERED = {"file_00000000": FILES["a"], "file_00000001": FILES["b"]}


def readable_chunks(content, original, size=CHUNK):
    """`+` for each chunk that reads right, and `-` for each that fails."""
    marks = ""
    for offset in range(0, content.size, size):
        try:
            assert content.read_at(offset, size) == original[offset : offset + size]
            marks += "+"
        except Damaged:
            marks += "-"
    return marks


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (without_index(ARCHIVE), "the file ends before its INDEX"),
        (ARCHIVE[: BLOCKS[-1] + 100], "the INDEX runs past the end"),
        (flipped(ARCHIVE, BLOCKS[-1] + 30), "fails its CRC32"),
        (flipped(ARCHIVE, BLOCKS[-1] + 200), "INDEX"),
        (bytes(256) + without_index(ARCHIVE)[256:], "the superblock is all zeros"),
        (superblock() + without_index(ARCHIVE)[256:], "packing did not finish"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_without_an_index_the_scan_finds_the_files_and_says_what_may_be_missing(data, cause):
    assert contents(data) == RECOVERED
    note = sixcy.info(BytesSource(data))["recovered"]
    assert cause in note
    assert "lack its end" in note
    with pytest.raises(Damaged, match=cause):
        opened(data).verify()


@pytest.mark.parametrize("name", ["solid", "dedup"])
def test_an_index_that_outlives_the_superblock_is_used(name):
    data = bytes(256) + sample(name)[256:]
    assert contents(data) == contents(sample(name))
    assert "intact INDEX" in opened(data).recovered


def test_a_deduplicated_chunk_is_a_hole_and_is_never_closed_up():
    original = contents(sample("dedup"))["repeats.bin"]
    archive = opened(without_index(sample("dedup")))
    assert [member.name for member in archive.members] == ["file_00000000", "file_00000002"]
    assert readable_chunks(archive.open("file_00000002"), original, 4096) == "++--+-+"
    with pytest.raises(Damaged, match="the data at byte 8192 is missing"):
        archive.read("file_00000002")


def test_a_solid_block_is_recovered_as_one_file():
    data = without_index(sample("solid"))
    assert contents(data) == {"solid_00000000": b"".join(contents(sample("solid")).values())}
    assert "solid_*" in opened(data).recovered


def test_an_encrypted_archive_is_recovered_while_its_salt_is_there():
    data = without_index(sample("encrypted"))
    words = opened(sample("encrypted"), passphrase=PASSPHRASE).read("words.txt")
    assert opened(data, passphrase=PASSPHRASE).read("file_00000000") == words
    with pytest.raises(Damaged, match="salt"):
        opened(bytes(256) + data[256:], passphrase=PASSPHRASE).read("file_00000000")


def test_a_last_block_that_is_cut_short_is_an_error_and_not_a_shorter_file():
    archive = opened(ARCHIVE[: BLOCKS[3] + 100])
    assert readable_chunks(archive.open("file_00000000"), FILES["a"]) == "+++-"
    assert "cut short" in archive.recovered


@pytest.mark.parametrize(
    ("damage", "marks"),
    [
        ([BLOCKS[2] + 200], "++-+++++"),
        ([BLOCKS[0] + 40], "-+++++++"),
        ([BLOCKS[2] + 40], "++-+++++"),
        ([BLOCKS[7] + 40], "+++++++-"),
        ([BLOCKS[1] + 44, BLOCKS[4] + 2, BLOCKS[5] + 81], "+-++--++"),
    ],
)
def test_a_bad_block_fails_only_the_reads_that_need_it(damage, marks):
    archive = opened(flipped(ARCHIVE, *damage))
    assert readable_chunks(archive.open("a"), FILES["a"]) == marks
    assert archive.read("b") == FILES["b"]
    with pytest.raises(Damaged, match=f"^a: .*{BLOCKS[marks.index('-')]}"):
        archive.verify()


def test_between_two_bad_headers_a_repeated_chunk_is_not_put_where_it_first_stood():
    a, b, c, d = (text(CHUNK, seed) for seed in range(4))
    original = a + b + a + c + d
    data = packed({"x": original}, chunk_size=CHUNK)
    archive = opened(flipped(data, offsets(data)[1] + 40, offsets(data)[3] + 40))
    assert readable_chunks(archive.open("x"), original) == "+--+-"


def test_the_scan_steps_over_a_bad_header_whose_length_is_intact():
    archive = opened(without_index(ARCHIVE)[: BLOCKS[2]] + flipped(without_index(ARCHIVE)[BLOCKS[2] :], 60))
    assert readable_chunks(archive.open("file_00000000"), FILES["a"]) == "++-+++++"
    assert "1 damaged place" in archive.recovered


def test_the_scan_goes_on_past_a_wiped_stretch():
    data = bytearray(without_index(ARCHIVE))
    data[BLOCKS[2] : BLOCKS[4] + 9] = bytes(BLOCKS[4] + 9 - BLOCKS[2])
    archive = opened(data)
    before, after, other = archive.members
    assert readable_chunks(archive.open(before), FILES["a"]) == "++"
    assert readable_chunks(archive.open(after), FILES["a"]) == "-----+++"
    assert archive.read(other) == FILES["b"]


def test_blocks_of_a_stored_archive_never_join_a_file_of_the_outer_one():
    inner = Forge()
    inner.record("inner", [inner.block(b"INNER", file_offset=5)], 5)
    outer = Forge().file("a", b"outer").file("nested.6cy", inner.finish()).file("c", b"last")
    data = without_index(outer.finish())
    archive = opened(flipped(data, offsets(data)[1] + 46))
    assert archive.read(archive.members[0]) == b"outer"
    assert archive.read("file_00000002") == b"last"


def test_scanned_blocks_are_sorted_and_those_that_overlap_or_lie_out_of_range_are_dropped():
    blocks = [(b"cd", 2), (b"ab", 0), (b"XX", 1), (b"far", (1 << 64) - 1)]
    data = superblock() + b"".join(block(data, file_offset=offset) for data, offset in blocks)
    assert contents(data) == {"file_00000000": b"abcd"}
