import errno
import mmap
import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from formats import safe
from tests.formats.slz.samples import (
    MANIFEST,
    MIB,
    SAMPLES,
    WRONG_HASH,
    built,
    changed,
    framed,
    records,
    sha256,
    streams_of,
)
from tests.mount.mounted import eventually, fails_with
from tests.programs import missing, run, sixfs
from tests.safe_samples import OURS

CONTENT = records(16 * MIB + 3)


@pytest.fixture(scope="module")
def one_block():
    return built(CONTENT)


def check_random_reads(path, seed=0):
    chance = random.Random(seed)
    with open(path, "rb", buffering=0) as file:
        for _ in range(20):
            offset = chance.randrange(len(CONTENT))
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(file.fileno(), 70_000, offset) == CONTENT[offset : offset + 70_000]


def test_each_sample_has_its_true_size_and_content(mount):
    mounted = mount(SAMPLES)
    for name, sample in MANIFEST.items():
        path = mounted / name.removesuffix(".slz")
        assert (path.stat().st_size, sha256(path.read_bytes())) == (sample["size"], sample["sha256"])
    assert mounted.problems() == []


def test_a_wrong_hash_gives_eio_and_a_reason_and_spares_other_files(mount, source):
    shutil.copy(WRONG_HASH, source / "bad.slz")
    (source / "bad-empty.slz").write_bytes(framed([], b"x", size=0))
    (source / "good.slz").write_bytes(built(b"good"))
    mounted = mount(source)
    for name in ("bad", "bad-empty"):
        with fails_with(errno.EIO):
            (mounted / name).read_bytes()
    assert mounted.status().count("does not match its BLAKE3") == 2
    assert (mounted / "good").read_bytes() == b"good"


def test_each_version_is_checked_before_its_first_byte(mount, source, one_block):
    (source / "log.slz").write_bytes(one_block)
    mounted = mount(source)
    assert run("head", "-c6", mounted / "log").stdout == b"record"
    (source / "next").write_bytes(framed(streams_of(one_block), b"other", size=len(CONTENT)))
    (source / "next").rename(source / "log.slz")
    assert run("head", "-c6", mounted / "log", code=1).stdout == b""
    assert sixfs("unpack", source / "log.slz", "-o", "-", code=4).stdout == b""
    assert sixfs("unpack", source / "log.slz", "-o", "-", "--verify-late", code=4).stdout[:6] == b"record"


def test_once_a_late_check_has_failed_bytes_that_were_read_before_fail_too(mount, source, one_block):
    (source / "log.slz").write_bytes(framed(streams_of(one_block), b"other", size=len(CONTENT)))
    mounted = mount(source, "--verify-late")
    with open(mounted / "log", "rb", buffering=0) as file:

        def start_fails():
            try:
                os.pread(file.fileno(), 6, 0)
            except OSError as error:
                return error.errno == errno.EIO

        assert file.read(6) == b"record"
        with fails_with(errno.EIO):
            os.pread(file.fileno(), 1, len(CONTENT) - 1)
        eventually(start_fails)
    run("head", "-c1", mounted / "log", code=1)


@pytest.mark.parametrize("block_size", [None, 1_500_000])
def test_tail_mmap_and_many_seeking_readers_work_with_a_small_cache(block_size, mount, source):
    (source / "log.slz").write_bytes(built(CONTENT, block_size))
    path = mount(source / "log.slz", "--cache-size", "2M") / "log"
    assert run("tail", "-c", 40, path).stdout == CONTENT[-40:]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: check_random_reads(path, seed), range(4)))
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        assert sha256(mapped) == sha256(CONTENT)


def test_a_decrypted_slz_spills_only_ciphertext(mount, source, key, home, one_block):
    if os.geteuid():
        missing("root, to look at the daemon's descriptors")
    with safe.create(source / "log.slz.safe", locks=[OURS.public]) as writer:
        writer.write(one_block)
    mounted = mount(source, "--recursive", "--cache-size", "2M", *key)
    check_random_reads(mounted / "log")
    descriptors = Path(f"/proc/{mounted.pid}/fd").iterdir()
    (spilled,) = [fd.read_bytes() for fd in descriptors if str(fd.readlink()).startswith(str(home))]
    assert len(spilled) > 8 * MIB and b"record" not in spilled
    assert os.listdir(home / "tmp") == []


def test_a_small_temporary_folder_is_not_filled_and_fails_no_read(mount, source, home, one_block, request):
    if run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", home / "tmp", code=None).returncode:
        missing("permission to mount a tmpfs")
    request.addfinalizer(lambda: run("umount", "--lazy", home / "tmp"))
    (source / "log.slz").write_bytes(one_block)
    check_random_reads(mount(source, "--cache-size", "2M") / "log")
    assert 2 * MIB < shutil.disk_usage(home / "tmp").used < 5 * MIB


def test_appended_content_appears_without_a_remount(mount, source):
    (source / "log.slz").write_bytes(built(b"one\n"))
    path = mount(source / "log.slz") / "log"
    assert path.read_bytes() == b"one\n"
    sixfs("pack", "-", "-o", source / "log.slz", "--append", input=b"two\n")
    assert path.read_bytes() == b"one\ntwo\n"


def test_a_repaired_trailer_is_read_and_reported(mount, source):
    (source / "log.slz").write_bytes(changed(built(b"content"), -60, bytes(16)))
    mounted = mount(source)
    assert (mounted / "log").read_bytes() == b"content"
    assert "Reed-Solomon repairs it" in mounted.status()


@pytest.mark.parametrize(
    ("file", "reason"),
    [(bytes.fromhex("fedcba980100185d17") + b"\1" * 200, b"newer format"), (built(b"x")[:-1], b"cut short")],
    ids=["later format", "cut short"],
)
def test_a_single_file_that_does_not_parse_is_refused_before_mounting(file, reason, mount, source):
    (source / "x.slz").write_bytes(file)
    assert reason in sixfs("mount", source / "x.slz", code=4).stderr
    assert os.listdir(source) == ["x.slz"]
