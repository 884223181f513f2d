import io
import random

import pytest

from formats import BytesSource, Damaged, slz
from formats.slz.trailer import parity_of
from tests.formats.slz.samples import MANIFEST, SAMPLES, WRONG_HASH, read, sha256

EMPTY = bytes.fromhex(
    "fedcba98 01005d00 00000000 00000000 00000000 00000000 af1349b9 f5f9a1a6"
    "a0404dea 36dcc949 9bcb25c9 adc112b7 cc9a93ca e41f3262 cedfc1cc 789afb17"
    "6bf1fb71 a6756a5b 315bdbc2 322f987f f3aa7b0c 7c2a6a7d"
)
ONE_ZERO = bytes.fromhex(
    "fedcba98 01011f5d 0e0b0000 00000000 00000041 fef7ffff e0008000 00000000"
    "00000000 01000000 00000000 2d3adedf f11b61f1 4c886e35 afa03673 6dcd87a7"
    "4d27b5c1 510225d0 f592e213 c213b18e a038cbd9 669481d7 382c07d1 0c82c200"
    "97993342 3a3340c2 48382018"
)
PARITIES = {
    "00" * 32: "00" * 32,
    "ff" * 32: "caabc74d87d23ad8a0a2bff5134bf7499e1b2859fb692e40b8d8e6fa8bfb5620",
    bytes(range(32)).hex(): "d8e4dab6534b241cb9afcb999503ec2d8c393a30f96e719970cee1d547f75acb",
    "dffd6021bb2bd5b0af676290809ec3a53191dd81c7f70a4b28688a362182986f": (
        "0e54d343ed7e6ffaf7e650525685934403006ad1428d2c9d0869b67b1920bea6"
    ),
    "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262": (
        "cedfc1cc789afb176bf1fb71a6756a5b315bdbc2322f987ff3aa7b0c7c2a6a7d"
    ),
}


@pytest.mark.parametrize(
    ("file", "content", "settings"),
    [(EMPTY, b"", {"dictionary": 1 << 16}), (ONE_ZERO, b"\0", {"dictionary": 1 << 30, "distance": 32})],
    ids=["empty", "one zero"],
)
def test_the_files_of_appendix_a1_are_read_and_written_byte_for_byte(file, content, settings):
    assert read(file) == content
    out = io.BytesIO()
    with slz.create(out, settings=slz.Settings(block_size=4096, **settings)) as writer:
        writer.write(content)
    assert out.getvalue() == file


@pytest.mark.parametrize("digest", PARITIES)
def test_parity_is_as_in_appendix_a2(digest):
    assert parity_of(bytes.fromhex(digest)).hex() == PARITIES[digest]


def with_trailer_errors(count, seed):
    file, chance = bytearray(ONE_ZERO), random.Random(seed)
    for at in chance.sample(range(-64, 0), count):
        file[at] ^= chance.randrange(1, 256)
    return BytesSource(bytes(file))


@pytest.mark.parametrize("count", range(17))
def test_up_to_sixteen_wrong_bytes_in_the_hash_and_parity_are_repaired(count):
    with slz.open(with_trailer_errors(count, seed=count)) as reader:
        assert (reader.read_at(0, 9), reader.repaired) == (b"\0", count)


@pytest.mark.parametrize("count", [17, 18, 32, 64])
def test_more_wrong_bytes_are_an_integrity_error(count):
    with pytest.raises(Damaged, match="beyond Reed-Solomon repair"):
        slz.open(with_trailer_errors(count, seed=count))


@pytest.mark.parametrize("name", MANIFEST)
def test_each_of_the_references_files_reads_as_its_manifest_says(name):
    facts = slz.info(SAMPLES / name)
    assert (facts["size"], facts["blocks"]) == (MANIFEST[name]["size"], MANIFEST[name]["blocks"])
    assert sha256(read(SAMPLES / name)) == MANIFEST[name]["sha256"]


def test_a_file_that_decodes_cleanly_to_wrong_bytes_is_caught_by_its_hash():
    with pytest.raises(Damaged, match="BLAKE3"):
        read(WRONG_HASH)


def test_info_gives_the_header_and_the_trailer():
    assert slz.info(BytesSource(ONE_ZERO)) == {
        "version": 1,
        "size": 1,
        "blocks": 1,
        "prefilter": "delta",
        "distance": 32,
        "lc": 3,
        "lp": 0,
        "pb": 2,
        "dictionary": 1 << 30,
        "blake3": "2d3adedff11b61f14c886e35afa036736dcd87a74d27b5c1510225d0f592e213",
        "repaired_trailer_bytes": 0,
    }
