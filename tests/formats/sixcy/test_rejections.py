"""What the specification tells a reader to refuse, and what it tells it to accept."""

import json
import lzma

import brotli
import lz4.block
import pytest
import zstandard

from formats import Damaged, Unsupported
from formats.sixcy import MemberType, index
from tests.formats.sixcy import forging
from tests.formats.sixcy.forging import (
    SOLID,
    Forge,
    index_block,
    index_json,
    one_block,
    ref,
    superblock,
    without_index,
)
from tests.formats.sixcy.samples import contents, flipped, opened, packed, sample, text

STRANGE = bytes(range(16))
TEXT = text(3000)
PAYLOADS = {
    forging.NONE: TEXT,
    forging.ZSTD: zstandard.compress(TEXT),
    forging.LZ4: lz4.block.compress(TEXT),
    forging.BROTLI: brotli.compress(TEXT),
    forging.LZMA: lzma.compress(TEXT, lzma.FORMAT_ALONE),
}
each_codec = pytest.mark.parametrize("codec", PAYLOADS, ids=["none", "zstd", "lz4", "brotli", "lzma"])


@pytest.mark.parametrize(
    ("data", "error", "cause"),
    [
        (b"", Damaged, "empty"),
        (b"PK\3\4" + bytes(300), Damaged, "not a .6cy archive"),
        (superblock()[:100], Damaged, "cut short"),
        (flipped(superblock(), 10), Damaged, "CRC32"),
        (superblock(codecs=[forging.ZSTD] * 13), Damaged, "13 codecs"),
        (superblock(version=0), Unsupported, "unknown .6cy format version 0"),
        (b".6cy\1\0\0\0" + bytes(60), Unsupported, "old .6cy format version 1"),
        (superblock(version=2), Unsupported, "old .6cy format version 2"),
        (superblock(version=4), Unsupported, "newer .6cy format version 4"),
        (superblock(codecs=[STRANGE]), Unsupported, "codec 03020100-0504-0706-0809-0a0b0c0d0e0f"),
        (bytes(5000), Damaged, "no block is left"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_superblock_is_refused_by_name(data, error, cause):
    with pytest.raises(error, match=cause):
        opened(data)


def test_reserved_flags_and_twelve_codecs_are_accepted():
    archive = opened(Forge().file("a", b"x").finish(flags=0xFFFFFFFE, codecs=[forging.ZSTD] * 12))
    assert (archive.read("a"), archive.encrypted) == (b"x", False)
    assert contents(one_block(b"x", flags=0xFFFE)) == {"a": b"x"}


def test_a_longer_header_of_a_later_version_is_stepped_over():
    data = one_block(TEXT, version=2, size=100)
    assert contents(data) == {"a": TEXT}
    assert contents(data[: 256 + 100 + len(TEXT)]) == {"file_00000000": TEXT}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"magic": b"BLCK"}, "wrong magic"),
        ({"version": 0}, "version 0"),
        ({"size": 83}, "83 bytes"),
        ({"type": 3}, "reserved type 3"),
        ({"type": forging.INDEX}, "not of the type"),
        ({"hash": bytes(32)}, "another hash"),
        ({"comp": 1 << 20}, "past the end"),
    ],
)
def test_a_bad_block_header_fails_reading_and_verifying(changes, cause):
    archive = opened(one_block(TEXT, **changes))
    for attempt in (lambda: archive.read("a"), archive.verify):
        with pytest.raises(Damaged, match=cause):
            attempt()


def test_an_unknown_codec_that_is_not_required_fails_only_its_block():
    forge = Forge().file("good", b"x")
    archive = opened(forge.record("odd", [forge.block(b"y", codec=STRANGE)], 1).finish())
    assert archive.read("good") == b"x"
    with pytest.raises(Unsupported, match="unknown codec 03020100"):
        archive.read("odd")


@each_codec
def test_a_payload_must_give_its_declared_size_and_hash(codec):
    payload = PAYLOADS[codec]
    assert contents(one_block(TEXT, payload, codec=codec)) == {"a": TEXT}
    for data in (
        one_block(TEXT, payload, codec=codec, orig=len(TEXT) - 1),
        one_block(TEXT, payload, codec=codec, orig=len(TEXT) + 1),
        one_block(TEXT, payload[: len(payload) // 2], codec=codec),
        one_block(TEXT, b"", codec=codec),
        one_block(TEXT, b"\xff" * 50, codec=codec),
        one_block(TEXT[::-1], payload, codec=codec),
    ):
        with pytest.raises(Damaged, match="the block at byte 256"):
            contents(data)


@pytest.mark.parametrize(
    ("codec", "compress"),
    [
        (forging.ZSTD, lambda data: zstandard.compress(data[:99]) + zstandard.compress(data[99:])),
        (forging.BROTLI, lambda data: brotli.compress(data, quality=1)),
        (forging.LZMA, lambda data: lzma.compress(data, lzma.FORMAT_ALONE, preset=0)),
    ],
    ids=["zstd", "brotli", "lzma"],
)
def test_a_block_larger_than_one_decoding_step_is_read(codec, compress):
    data = TEXT * 7000
    assert contents(one_block(data, compress(data), codec=codec)) == {"a": data}


@pytest.mark.parametrize(
    ("part", "start", "length", "cause"),
    [(b"cd", 1, 2, "its part of the block at byte 256 fails"), (b"ef", 5, 2, "points past the end")],
)
def test_a_solid_member_must_match_its_own_hash_and_lie_in_its_block(part, start, length, cause):
    forge = Forge()
    forge.block(b"abcdef", type=SOLID)
    forge.record("good", [ref(b"ab", 256, 0, 2)], 2).record("bad", [ref(part, 256, start, length)], 2)
    archive = opened(forge.finish())
    assert archive.read("good") == b"ab"
    with pytest.raises(Damaged, match=cause):
        archive.read("bad")
    with pytest.raises(Damaged, match=f"^bad: .*{cause}"):
        archive.verify()


@pytest.mark.parametrize("size", [0, 2, 4])
def test_a_member_whose_blocks_do_not_add_up_is_refused(size):
    forge = Forge()
    with pytest.raises(Damaged, match="do not add up"):
        contents(forge.record("a", [forge.block(b"abc")], size).finish())


def test_verify_checks_unused_blocks_and_the_end_of_the_file():
    forge = Forge()
    forge.block(b"orphan", b"ORPHAN")
    with pytest.raises(Damaged, match="BLAKE3"):
        opened(forge.file("a", b"x").finish()).verify()
    with pytest.raises(Damaged, match="recovery map"):
        opened(sample("dedup")[:-1]).verify()


GOOD = Forge().file("a", b"x").json()


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (index_block(GOOD, hash=bytes(32)), "BLAKE3"),
        (index_block(GOOD, orig=len(GOOD) - 1), "more than it declares"),
        (index_block(GOOD, orig=len(GOOD) + 1), "BLAKE3"),
        (index_block(GOOD, flags=1), "not plain zstd"),
        (index_block(GOOD, codec=forging.LZ4), "not plain zstd"),
        (index_block(GOOD, type=SOLID), "not an INDEX"),
        (forging.block(GOOD, type=forging.INDEX, codec=forging.ZSTD), "cannot be unpacked"),
        (index_block(GOOD[:-1]), "not valid"),
        (index_block(b"[]"), "not valid"),
        (index_block(b'{"x":' + b"[" * 100_000), "not valid"),
        (index_block(GOOD.replace(b'"a"', b'"\xff"')), "not valid"),
        (index_block(GOOD.replace(b'"a"', b"7")), "not valid"),
        (index_block(GOOD.replace(b'"original_size":1', b'"original_size":-1')), "not valid"),
        (index_block(GOOD.replace(b'"id":0', b'"id":4294967296')), "not valid"),
        (index_block(GOOD.replace(b'"content_hash":[', b'"content_hash":[1,')), "not valid"),
        (index_block(b'{"records":[]}'), "root hash"),
        (index_block(json.dumps({"records": [], "root_hash": [0] * 32}).encode()), "root hash"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_index_is_not_believed(block, cause):
    archive = opened(Forge().file("a", b"x").finish(block))
    assert cause in archive.recovered
    assert archive.read("file_00000000") == b"x"


def test_a_superblock_that_misstates_the_size_of_the_index_is_reported():
    archive = opened(Forge().file("a", b"x").finish(index_block(GOOD) + b"?"))
    assert "disagree on its size" in archive.recovered
    assert archive.read("a") == b"x"


@pytest.mark.parametrize("piece_size", [50, 333, 1 << 20])
@pytest.mark.parametrize("spelling", ["compact", "indented", "hash first", "decoy"])
def test_the_index_is_read_however_its_json_is_spelled_or_cut(monkeypatch, piece_size, spelling):
    monkeypatch.setattr(index, "PIECE_SIZE", piece_size)
    forge, files = Forge(), {f'{number}}},{{"id":é': b"%d" % number for number in range(30)}
    for name, data in files.items():
        forge.file(name, data, **({"later": [{"id": n} for n in range(50)]} if spelling == "decoy" else {}))
    document = dict(reversed(forge.document().items())) if spelling == "hash first" else forge.document()
    style = {"indent": 1} if spelling == "indented" else {"separators": (",", ":")}
    assert contents(forge.finish(index_block(json.dumps(document, **style).encode()))) == files


@pytest.mark.parametrize(
    "metadata",
    [
        {"author": "somebody", "mode": "777"},
        {"sixfs.mode": "9", "sixfs.mtime_ns": "yesterday", "sixfs.type": "door"},
        {"sixfs.mode": "-1", "sixfs.mtime_ns": "9" * 20},
        {"sixfs.mode": "100644", "sixfs.mtime_ns": "9" * 5000},
        {"sixfs.type": "symlink"},
        {"sixfs.type": "symlink", "sixfs.target": "a%00b"},
        {"sixfs.type": "symlink", "sixfs.target": "a" * 4096},
    ],
)
def test_metadata_that_makes_no_sense_is_ignored(metadata):
    [member] = opened(Forge().file("a", metadata=metadata).finish()).members
    assert (member.name, member.type, member.mode, member.mtime_ns) == ("a", MemberType.FILE, None, None)


def test_metadata_cannot_hide_content():
    [member] = opened(Forge().file("a", b"x", metadata={"sixfs.type": "folder"}).finish()).members
    assert member.type is MemberType.FILE


@pytest.mark.parametrize("flags", [1, 0], ids=["as it was", "with its flag cleared"])
def test_plain_content_that_is_added_to_an_encrypted_archive_is_refused(flags):
    sealed, forge = packed({"pay.txt": b"pay to 1111"}, passphrase="secret"), Forge()
    forge.body += without_index(sealed)[256:]
    forge.records += json.loads(index_json(sealed))["records"]
    mixed = forge.file("pay too.txt", b"pay to 6666").finish(flags=flags, uuid=sealed[8:24])
    archive = opened(mixed, passphrase=lambda: [b"secret"])
    for use in (archive.read, archive.open, lambda name: archive.verify()):
        with pytest.raises(Damaged, match=r"not encrypted|the superblock says"):
            use("pay too.txt")
    assert not flags or archive.read("pay.txt") == b"pay to 1111"
