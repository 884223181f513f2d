"""Bombs, each under a cap on memory and time."""

import functools
import lzma

import brotli
import pytest
import zstandard

from formats import LimitExceeded
from formats.sixcy import limits, recovery
from tests.capped import capped
from tests.formats.sixcy import forging
from tests.formats.sixcy.forging import (
    INDEX,
    SOLID,
    ZSTD,
    Forge,
    block,
    index_block,
    one_block,
    ref,
    superblock,
)
from tests.formats.sixcy.samples import contents, opened

MIB = 1 << 20
READ_ALL = """
from formats import sixcy
with sixcy.open(sys.argv[1]) as archive:
    print(archive.recovered or "", sum(len(archive.read(member)) for member in archive.members))
"""


def repeated(data, times):
    return zstandard.compress(data) * times


def index_of(payload, size):
    return Forge().file("a", b"x").finish(block(b"", payload, type=INDEX, codec=ZSTD, orig=size))


def padded(payload, size):
    """With a skippable frame, to pass the limit on the ratio."""
    return payload + b"\x50\x2a\x4d\x18" + size.to_bytes(4, "little") + bytes(size)


def scattered():
    forge = Forge()
    forge.block(b"", b"", type=SOLID, orig=60 * MIB)
    return forge.record("a", [ref(b"\0", 256, 0, 1)] * 1000, 1000).finish()


def brotli_zeros():
    encoder = brotli.Compressor(quality=1)
    return b"".join(encoder.process(bytes(16 * MIB)) for _ in range(40)) + encoder.finish()


def huge_dictionary():
    payload = lzma.compress(b"abc", lzma.FORMAT_ALONE)
    return one_block(b"abc", payload[:1] + b"\xff" * 4 + payload[5:], codec=forging.LZMA)


zeros = functools.partial(repeated, bytes(MIB))
BOMBS = {
    "4 GiB block": (lambda: one_block(b"", zeros(4095), codec=ZSTD, orig=4095 * MIB), "limit of 1024 MiB"),
    "1 GiB of zeros": (lambda: one_block(b"", zeros(1024), codec=ZSTD, orig=1024 * MIB), "limit of 1000:1"),
    "size that is a lie": (
        lambda: one_block(b"", padded(zeros(1), 2 * MIB), codec=ZSTD, orig=1024 * MIB),
        "unpacks to 1048576 bytes",
    ),
    "endless zstd": (lambda: one_block(b"abc", zeros(9000), codec=ZSTD), "more than the 3 bytes"),
    "endless brotli": (lambda: one_block(b"abc", brotli_zeros(), codec=forging.BROTLI), "more than the 3"),
    "lz4 prefix": (lambda: one_block(b"abc", b"\xff\xff\xff\x7fabc", codec=forging.LZ4), "LZ4"),
    "4 GiB dictionary": (huge_dictionary, "3"),
    "4 GiB index": (lambda: index_of(zeros(4095), 4095 * MIB), "limit of 1024 MiB"),
    "dense index": (lambda: index_of(repeated(b" " * MIB, 900), 900 * MIB), "limit of 100:1"),
    "index of spaces": (
        lambda: index_of(padded(repeated(b" " * MIB, 900), 9 * MIB), 900 * MIB),
        "limit of 128 MiB",
    ),
    "endless index": (lambda: index_of(zeros(9000), 100), "more than it declares"),
    "endless hash": (
        lambda: Forge().file("a", b"x").finish(index_block(b'{"root_hash":[' + b"0," * (15 * MIB))),
        "not valid",
    ),
    "long name": (lambda: Forge().file("/" * (20 * MIB)).finish(), "limit of 65,535 characters"),
    "a byte from each of many huge blocks": (scattered, "limit of 16 times"),
    "false magic numbers": (lambda: superblock() + b"KCLB" * (4 * MIB), "limit of 100,000 bad block headers"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOMBS)
def test_a_bomb_is_refused_by_name(tmp_path, name):
    build, cause = BOMBS[name]
    (tmp_path / "bomb.6cy").write_bytes(build())
    outcome = capped(READ_ALL, tmp_path / "bomb.6cy", memory=400 * MIB)
    assert outcome == cause if cause.isdigit() else cause in outcome


def test_a_member_of_an_exabyte_costs_nothing_until_it_is_read(tmp_path):
    (tmp_path / "far.6cy").write_bytes(superblock() + block(b"end", file_offset=1 << 60))
    assert "the data at byte 0 is missing" in capped(READ_ALL, tmp_path / "far.6cy", memory=200 * MIB)


def test_members_that_overlap_cannot_make_verify_endless():
    forge = Forge()
    forge.block(bytes(100), type=SOLID)
    for length in range(50, 100):
        forge.record("a", [ref(bytes(length), 256, 0, length)], length)
    with pytest.raises(LimitExceeded, match="overlap"):
        opened(forge.finish()).verify()


def test_members_and_scanned_blocks_are_counted(monkeypatch):
    data = Forge().file("a", b"1").file("b", b"2").file("c", b"3").finish()
    monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
    with pytest.raises(LimitExceeded, match="2 members"):
        opened(data)
    monkeypatch.setattr(recovery, "MAX_SCANNED_HEADERS", 2)
    with pytest.raises(LimitExceeded, match="2 blocks"):
        opened(forging.without_index(data))


def test_the_blocks_of_a_member_are_counted(monkeypatch):
    forge = Forge()
    data = forge.record("a", [forge.block(b"x")] * 3, 3).finish()
    assert contents(data) == {"a": b"xxx"}
    monkeypatch.setattr(limits, "MAX_BLOCKS_A_MEMBER", 2)
    with pytest.raises(LimitExceeded, match="2 blocks"):
        opened(data)
