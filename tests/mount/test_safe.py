"""SAFE files that others wrote, read and edited through a mount."""

import errno
import os
import shutil

import pytest

from formats import safe
from tests.mount.mounted import fails_with, needs_root
from tests.programs import PASSPHRASE, sixfs
from tests.safe_samples import (
    BLOCK,
    CONFIGS,
    EVERYTHING,
    KEYS,
    MANIFEST,
    SAMPLES,
    THEIRS,
    changed_blocks,
    layout_of,
    noise,
    read,
    sealed_blocks,
    sha256,
    write,
)

each_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)


@pytest.fixture
def everything(tmp_path):
    (tmp_path / "passphrase").write_text(PASSPHRASE)
    (tmp_path / "sender.pub").write_bytes(THEIRS.public.pem())
    options = ["--passphrase-file", tmp_path / "passphrase", "--sender", tmp_path / "sender.pub"]
    for name, identity in KEYS.items():
        (tmp_path / name).write_bytes(identity.pem())
        options += ["-i", tmp_path / name]
    return options


def test_every_sample_reads_as_its_manifest_says(mount, everything):
    mounted = mount(SAMPLES, "--read-only", *everything)
    for name, sample in MANIFEST.items():
        path = mounted / name.removesuffix(".safe")
        assert (path.stat().st_size, sha256(path.read_bytes())) == (sample["size"], sample["sha256"])
    assert mounted.problems() == []


def test_without_a_key_the_sizes_are_true_and_the_mount_is_read_only(mount):
    mounted = mount(SAMPLES)
    assert "read-only" in mounted.said
    for name, sample in MANIFEST.items():
        assert (mounted / name.removesuffix(".safe")).stat().st_size == sample["size"]
    with fails_with(errno.ENOKEY):
        (mounted / "defaults.txt").read_bytes()
    with fails_with(errno.EROFS):
        (mounted / "new").touch()
    assert "defaults.txt: no key fits" in mounted.status()


def test_one_byte_changes_one_block_of_each_sample_and_survives_a_remount(mount, source, everything):
    names = [name for name, sample in MANIFEST.items() if sample["size"] > 16384]
    for name in names:
        shutil.copyfile(SAMPLES / name, source / name)
    mounted = mount(source, *everything)
    for name in names:
        with open(mounted / name.removesuffix(".safe"), "r+b") as file:
            file.seek(7)
            file.write(b"\0")
    mounted.unmount()
    mounted = mount(source, *everything)
    assert {layout_of(source / name).config.data_encoding for name in names} == {
        "armored",
        "binary",
        "binary-linear",
    }
    for name in names:
        old = read(SAMPLES / name, EVERYTHING)
        assert (mounted / name.removesuffix(".safe")).read_bytes() == old[:7] + b"\0" + old[8:]
        assert changed_blocks(sealed_blocks(SAMPLES / name), sealed_blocks(source / name)) == [0]
        assert layout_of(source / name).header.text == layout_of(SAMPLES / name).header.text


@each_config
def test_appending_and_truncating_reseal_only_the_end(mount, source, key, config):
    data = noise(5 * BLOCK + 100)
    stored = write(source / "f.safe", data, config)
    path, before = mount(source, *key) / "f", sealed_blocks(stored)
    with open(path, "ab") as file:
        file.write(noise(BLOCK, 1))
    assert read(stored) == data + noise(BLOCK, 1)
    assert changed_blocks(before, sealed_blocks(stored)) == [5, 6]
    os.truncate(path, 2 * BLOCK + 1)
    assert read(stored) == data[: 2 * BLOCK + 1]
    assert changed_blocks(before, sealed_blocks(stored)) == [2]


@each_config
@pytest.mark.parametrize("way", ["truncating", "renaming"])
def test_a_whole_new_copy_keeps_the_ciphertext_of_blocks_that_are_the_same(mount, source, key, config, way):
    data = bytearray(noise(200 * BLOCK))
    stored = write(source / "f.safe", bytes(data), config)
    mounted, before = mount(source, *key), sealed_blocks(stored)
    data[150 * BLOCK] ^= 1
    if way == "truncating":
        (mounted / "f").write_bytes(data)
    else:
        (mounted / "copy").write_bytes(data)
        (mounted / "copy").rename(mounted / "f")
    assert read(stored) == data
    assert changed_blocks(before, sealed_blocks(stored)) == [150]
    assert os.listdir(source) == ["f.safe"]


def test_what_an_edit_writes_does_not_grow_with_the_file(mount, source, key):
    mounted = mount(source, *key)

    def written_by_edits(size):
        write(source / f"{size}.safe", bytes(size), safe.PROFILES["fips-edit"])
        before = written()
        with open(mounted / str(size), "r+b") as file:
            file.write(b"x")
        with open(mounted / str(size), "ab") as file:
            file.write(b"x")
        return written() - before

    def written():
        with open(f"/proc/{mounted.pid}/io") as counters:
            return int(dict(line.split(": ") for line in counters)["wchar"])

    needs_root()
    assert written_by_edits(64 << 20) < 1.1 * written_by_edits(1 << 20) < 1 << 20


def test_opening_to_write_without_writing_changes_nothing(mount, source, key):
    stored = write(source / "f.safe", b"text")
    before = stored.read_bytes(), stored.stat().st_mtime_ns
    mounted = mount(source, *key)
    with open(mounted / "f", "r+b") as file:
        assert file.read() == b"text"
    mounted.unmount()
    assert (stored.read_bytes(), stored.stat().st_mtime_ns) == before


def test_a_bad_block_fails_only_the_reads_that_need_it(mount, source, key):
    data = noise(40 * BLOCK)
    stored = write(source / "f.safe", data)
    raw = bytearray(stored.read_bytes())
    raw[-1] ^= 1
    stored.write_bytes(raw)
    mounted = mount(source, *key)
    with open(mounted / "f", "rb", buffering=0) as file:
        assert file.read(39 * BLOCK) == data[: 39 * BLOCK]
        with fails_with(errno.EIO):
            file.read(1)
    assert mounted.problems() == ["f: block 39 fails its authentication tag"]


@pytest.mark.parametrize("content", [b"", b"junk", b"-----BEGIN SAFE LOCK-----\n"])
def test_a_damaged_file_stays_listed_and_can_be_deleted(mount, source, key, content):
    (source / "bad.safe").write_bytes(content)
    mounted = mount(source, *key)
    assert mounted.names() == ["bad"]
    with fails_with(errno.EIO):
        (mounted / "bad").read_bytes()
    (mounted / "bad").unlink()
    (mounted / "bad").write_text("good")
    assert (mounted / "bad").read_text() == "good"


def test_a_wrong_passphrase_for_a_single_file_exits_3_and_mounts_nothing(source):
    shutil.copy(SAMPLES / "defaults.txt.safe", source)
    result = sixfs(
        "mount", "defaults.txt.safe", "--passphrase-file", "-", input=b"wrong\n", code=3, cwd=source
    )
    assert result.stderr == b"sixfs: defaults.txt.safe: wrong passphrase\n"
    assert os.listdir(source) == ["defaults.txt.safe"]


def test_a_mistyped_passphrase_never_locks_new_files(source, tmp_path):
    (source / "deep" / "down").mkdir(parents=True)
    shutil.copy(SAMPLES / "two_recipients.txt.safe", source / "deep" / "down")
    (tmp_path / "key").write_bytes(THEIRS.pem())  # that a key opens the file proves nothing
    arguments = "mount", source, tmp_path / "mount", "-i", tmp_path / "key", "--passphrase-file", "-"
    assert b"wrong passphrase" in sixfs(*arguments, input=b"wrong\n", code=3).stderr
    assert not (tmp_path / "mount").exists()
