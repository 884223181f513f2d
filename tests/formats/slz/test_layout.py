import lzma
import struct

import pytest

from formats import BytesSource, Damaged, LimitExceeded, Unsupported, slz
from tests.formats.slz.samples import (
    HEADER,
    SAMPLES,
    built,
    changed,
    framed,
    machine_code,
    read,
    records,
    stream,
    streams_of,
)

CONTENT = records(20_000)
FILE = built(CONTENT, 8000)
WIDE = (SAMPLES / "lc8.slz").read_bytes()
DELTA = bytes.fromhex("fedcba980101")

REJECTIONS = {
    "no bytes": (b"", Damaged, "empty"),
    "magic": (changed(FILE, 3, b"\x99"), Damaged, "magic"),
    "half a header": (FILE[:6], Damaged, "inside its header"),
    "version 0": (changed(FILE, 4, b"\0"), Unsupported, "version 0"),
    "version 2": (changed(FILE, 4, b"\2"), Unsupported, "version 2"),
    "reserved prefilter": (changed(FILE, 5, b"\x0a"), Unsupported, "prefilter 0x0a"),
    "properties": (changed(FILE, 6, bytes([225])), Damaged, "properties byte 0xe1"),
    "dictionary": (changed(FILE, 7, b"\x40"), Damaged, "dictionary size byte 0x40"),
    "delta in neither order": (framed([], b"", header=DELTA + b"\xff\xff\xff"), Damaged, "are invalid"),
    "no trailer": (FILE[:-72], Damaged, "cut short"),
    "no end of blocks": (changed(FILE, -80, b"\1"), Damaged, "cut short"),
    "bytes after the trailer": (FILE + b"\n", Damaged, "has bytes added"),
    "two files joined": (FILE + FILE, Damaged, "joined"),
    "empty block": (framed([b"", stream(CONTENT)], CONTENT), Damaged, "blocks end early"),
    "block of 16 EiB": (changed(FILE, 8, b"\xff" * 8), Damaged, "block at byte 8 runs past"),
    "half a block size": (FILE[:-80] + b"\1\0\0" + FILE[-80:], Damaged, "runs past"),
    "corrupt LZMA": (changed(FILE, 16, b"\xff"), Damaged, "block at byte 8 .* corrupt"),
    "corrupt wide LZMA": (changed(WIDE, 16, b"\xff"), Damaged, "corrupt"),
    "no end marker": (framed([stream(CONTENT)[:-5]], CONTENT), Damaged, "no end marker"),
    "bytes after the end marker": (framed([stream(CONTENT) + b"x"], CONTENT), Damaged, "after its LZMA end"),
    "size too small": (changed(FILE, -72, struct.pack("<Q", 19_999)), Damaged, "more than the 19,999"),
    "size of whole blocks too few": (changed(FILE, -72, struct.pack("<Q", 16_000)), Damaged, "more than"),
    "size zero": (changed(FILE, -72, bytes(8)), Damaged, "more than the 0"),
    "size too large": (changed(FILE, -72, struct.pack("<Q", 20_001)), Damaged, "hold 20,000 bytes, but"),
    "size impossible": (changed(FILE, -72, b"\xff" * 8), Damaged, "more than the blocks can hold"),
    "another content's hash": (framed(streams_of(FILE), CONTENT[::-1]), Damaged, "BLAKE3"),
    "blocks out of order": (framed(streams_of(FILE)[::-1], CONTENT), Damaged, "BLAKE3"),
    "empty with a wrong hash": (framed([], b"x", size=0), Damaged, "BLAKE3"),
}


@pytest.mark.parametrize("case", REJECTIONS)
def test_a_broken_rule_is_refused_with_its_cause(case):
    file, kind, cause = REJECTIONS[case]
    with pytest.raises(kind, match=cause):
        read(file)
    with pytest.raises(kind, match=cause), slz.open(BytesSource(file)) as reader:
        reader.verify()


@pytest.mark.parametrize("cut", range(1, 8))
def test_a_block_with_wide_literals_needs_its_end_marker_too(cut):
    with pytest.raises(Damaged, match="LZMA data"):
        read(framed([streams_of(WIDE)[0][:-cut]], read(WIDE), header=WIDE[:8]))


@pytest.mark.parametrize("fields", ["00 18 5d 17", "02 3e 5d 1f", "01 00 18 5d 17", "03 02 10 6e 10"])
def test_a_later_format_is_refused_by_name(fields):
    file = bytes.fromhex("fedcba9801" + fields) + machine_code(300)
    for call in (slz.info, slz.open):
        with pytest.raises(Unsupported, match=r"newer format.*TOA"):
            call(BytesSource(file))


def test_a_valid_file_is_never_taken_for_a_later_format():
    file = framed(
        [stream(b"0123456789", lc=3, lp=0, pb=1)], b"0123456789", header=changed(HEADER, 6, b"\x30")
    )
    assert 16 <= file[6] <= 62 and 16 <= file[8] <= 31
    assert read(file) == b"0123456789"


@pytest.mark.parametrize(
    ("fields", "distance", "lc", "pb"),
    [
        ([3, 0x5D, 0], 4, 3, 2),
        ([0x5D, 0, 99], 100, 3, 2),
        ([0x5D, 0, 3], 4, 3, 2),
        ([3, 2, 0], 4, 2, 0),
        ([2, 2, 3], 4, 2, 0),
    ],
    ids=["as real files", "as the prose", "valid both ways", "both ways, first", "only the hash tells"],
)
def test_a_delta_header_is_read_in_either_order(fields, distance, lc, pb):
    content = machine_code(5000)
    packed = stream(content, {"id": lzma.FILTER_DELTA, "dist": distance}, lc=lc, pb=pb)
    file = framed([packed], content, header=DELTA + bytes(fields))
    assert read(file) == content
    assert slz.info(BytesSource(file))["distance"] == distance


def test_blocks_with_no_content_are_allowed():
    assert (
        read(framed([stream(b""), stream(b"ab"), stream(b""), stream(b"c"), stream(b"")], b"abc")) == b"abc"
    )


def test_the_dictionary_limit_counts_only_what_the_content_can_use():
    content = records(200_000)
    file = framed([stream(content)], content, header=changed(HEADER, 7, b"\x0f"))
    assert read(file, max_dictionary=200_000) == content
    with pytest.raises(LimitExceeded, match="dictionary of 200,000 bytes"):
        read(file, max_dictionary=199_999)
