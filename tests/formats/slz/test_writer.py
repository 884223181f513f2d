import io
import itertools
import os
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats import Damaged, InvalidInput, LimitExceeded, slz
from formats.slz import codec, layout
from tests.formats.slz.samples import (
    MANIFEST,
    MIB,
    SAMPLES,
    WRONG_HASH,
    machine_code,
    read,
    records,
    streams_of,
)
from tests.programs import run

CODE = machine_code(30_001)


def packed(content, pieces=1, **settings):
    out, step = io.BytesIO(), len(content) // pieces + 1
    with slz.create(out, settings=slz.Settings(**{"level": 0} | settings)) as file:
        for at in range(0, len(content), step):
            file.write(content[at : at + step])
    return out.getvalue()


def append(path, content, **settings):
    with slz.append(path, settings=slz.Settings(**settings)) as file:
        file.write(content)


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.slz"
    path.write_bytes(packed(b"old\n"))
    return path


@pytest.mark.parametrize("prefilter", [name for name in slz.PREFILTERS if name != "riscv"])
def test_xz_decodes_each_block_on_its_own(prefilter):
    distance = 5 if prefilter == "delta" else None
    file = packed(CODE, prefilter=prefilter, distance=distance, lc=1, lp=2, pb=3, block_size=20_001)
    option = {"none": [], "delta": ["--delta=dist=5"]}.get(prefilter, [f"--{prefilter}"])
    decoded = [
        run("xz", "-d", "--format=raw", *option, "--lzma1=lc=1,lp=2,pb=3,dict=64KiB", input=one).stdout
        for one in streams_of(file)
    ]
    assert decoded == [CODE[:20_001], CODE[20_001:]]


@pytest.mark.parametrize("name", MANIFEST)
def test_the_references_settings_give_its_header_and_trailer_and_about_its_size(name):
    theirs, facts = (SAMPLES / name).read_bytes(), slz.info(SAMPLES / name)
    settings = {key: facts.get(key) for key in ("prefilter", "distance", "lc", "lp", "pb", "dictionary")}
    words = MANIFEST[name]["options"].split()
    block_size = int(words[-1]) if "--block-size" in words else MIB
    ours = packed(read(theirs), level=6, block_size=block_size, **settings)
    assert ours.hex().startswith(MANIFEST[name]["header"]) and ours[-80:] == theirs[-80:]
    assert len(streams_of(ours)) == MANIFEST[name]["blocks"]
    assert len(ours) <= 1.02 * len(theirs)
    assert read(ours) == read(theirs)


def test_every_lc_lp_and_pb_is_written_and_read():
    for lc, lp, pb in itertools.product(range(9), range(5), range(5)):
        file = packed(CODE[:2000], lc=lc, lp=lp, pb=pb)
        assert file[6] == (pb * 5 + lp) * 9 + lc
        assert read(file) == CODE[:2000]


@pytest.mark.parametrize("lc", [2, 8])
@pytest.mark.parametrize("prefilter", slz.PREFILTERS)
def test_each_prefilter_holds_across_the_pieces_of_a_long_block(prefilter, lc):
    content = CODE + records(MIB - 45_000) + CODE
    assert read(packed(content, prefilter=prefilter, lc=lc, single_block=True)) == content


def test_the_file_does_not_depend_on_threads_or_on_how_it_was_written():
    content = records(3 * MIB)
    file = packed(content, threads=1)
    assert len(streams_of(file)) == 3
    assert packed(content, pieces=1001, threads=4) == file


def test_a_single_block_is_one_block():
    file = packed(records(6 * MIB), single_block=True)
    assert struct.unpack_from("<Q", file, 8)[0] == len(file) - 96


@pytest.mark.parametrize(
    "settings",
    [
        {"level": 10},
        {"lc": 9},
        {"lp": 5},
        {"pb": -1},
        {"distance": 0},
        {"distance": 257},
        {"distance": 2, "prefilter": "x86"},
        {"prefilter": "mips"},
        {"dictionary": 1 << 15},
        {"dictionary": 100_000},
        {"dictionary": 1 << 31},
        {"block_size": 0},
        {"block_size": 9, "single_block": True},
        {"threads": 0},
    ],
    ids=str,
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InvalidInput):
        slz.Settings(**settings)


def test_the_writer_makes_no_more_blocks_than_the_reader_takes(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCKS", 5)
    assert read(packed(b"12345", block_size=1)) == b"12345"
    with pytest.raises(InvalidInput, match="larger block size"):
        packed(b"123456", block_size=1)


@pytest.mark.parametrize("single_block", [False, True])
def test_an_encoder_without_memory_fails_the_write_and_leaves_no_file(single_block, tmp_path, monkeypatch):
    def encode(*arguments):
        raise MemoryError

    monkeypatch.setattr(codec, "encode", encode)
    with (
        pytest.raises(LimitExceeded, match="not enough memory"),
        slz.create(tmp_path / "x.slz", settings=slz.Settings(single_block=single_block)) as file,
    ):
        file.write(bytes(20 * MIB))
    assert list(tmp_path.iterdir()) == []


def test_a_stream_whose_writer_failed_is_not_a_valid_file():
    out = io.BytesIO()
    with pytest.raises(KeyError), slz.create(out, settings=slz.Settings(level=0)) as file:
        file.write(records(5 * MIB))
        raise KeyError
    with pytest.raises(Damaged, match="cut short"):
        read(out.getvalue())


@pytest.mark.parametrize("name", MANIFEST)
def test_appending_keeps_the_old_header_and_blocks(name, tmp_path):
    path, old = tmp_path / name, (SAMPLES / name).read_bytes()
    path.write_bytes(old)
    append(path, CODE[:5000])
    assert path.read_bytes().startswith(old[:-80])
    assert read(path) == read(old) + CODE[:5000]


def test_appending_keeps_the_mode_and_a_symlink(log):
    log.chmod(0o640)
    link = log.with_name("link.slz")
    link.symlink_to(log.name)
    append(link, b"new\n")
    assert (read(log), log.stat().st_mode & 0o777, link.is_symlink()) == (b"old\nnew\n", 0o640, True)


def test_appends_at_the_same_time_all_arrive(log):
    lines = [b"%d\n" % number for number in range(12)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda line: append(log, line), lines))
    assert sorted(read(log).splitlines(keepends=True)) == sorted([b"old\n", *lines])


def test_appending_never_puts_a_fresh_hash_on_damaged_content(log):
    log.write_bytes(WRONG_HASH.read_bytes())
    with pytest.raises(Damaged, match="BLAKE3"):
        append(log, b"new\n")
    assert log.read_bytes() == WRONG_HASH.read_bytes()


def test_appending_cannot_change_the_header(log):
    with pytest.raises(InvalidInput, match="prefilter is none, and appending cannot make it delta"):
        append(log, b"new\n", distance=2)
    append(log, b"new\n", lc=3, level=9)
    assert read(log) == b"old\nnew\n"


@pytest.mark.parametrize("existed", [True, False])
def test_appending_does_not_overwrite_what_another_program_put_there_meanwhile(log, existed):
    if not existed:
        log.unlink()
    with pytest.raises(OSError, match="changed it meanwhile"), slz.append(log) as file:
        file.write(b"ours\n")
        log.write_bytes(packed(b"theirs\n"))
    assert read(log) == b"theirs\n"
    assert os.listdir(log.parent) == [log.name]


@pytest.mark.parametrize("lc", [3, 8])
@pytest.mark.parametrize("size", [MIB - 1, MIB, MIB + 1, MIB + 200, 2 * MIB])
def test_a_match_may_run_across_the_end_of_a_page(size, lc):
    assert read(packed(bytes(size), lc=lc, single_block=True)) == bytes(size)
