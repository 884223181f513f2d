"""Files that are binary-linear only for as long as they are small."""

import shutil

import pytest

from formats import safe
from formats.safe.config import DEFAULT_CONFIG, LINEAR_BLOCKS
from tests.programs import sixfs
from tests.safe_samples import (
    EVERYTHING,
    MANIFEST,
    OUR_KEYRING,
    OURS,
    SAMPLES,
    changed_blocks,
    layout_of,
    noise,
    read,
    sealed_blocks,
    write,
)

LARGEST = LINEAR_BLOCKS * 65536


@pytest.mark.parametrize(
    ("size", "encoding"),
    [(0, "binary-linear"), (LARGEST, "binary-linear"), (LARGEST + 1, "binary"), (5 << 20, "binary")],
)
def test_a_new_files_size_decides_its_encoding(tmp_path, size, encoding):
    path = write(tmp_path / "a.safe", noise(size), DEFAULT_CONFIG)
    assert safe.info(path)["data_encoding"] == encoding and read(path) == noise(size)


def test_the_config_block_holds_only_fields_and_values_of_the_draft(tmp_path):
    path = write(tmp_path / "a.safe", b"abc", DEFAULT_CONFIG, [OURS.public])
    assert layout_of(path).header.config_block.decode().splitlines()[1:-1] == [
        "Key-Epoch: 5",
        "Data-Encoding: binary-linear",
        "Block-Size: 65536",
    ]
    assert path.stat().st_size < 600


@pytest.mark.parametrize("size", [LARGEST + 1, 9 << 20])
@pytest.mark.parametrize("by_truncation", [False, True])
def test_a_file_that_grows_keeps_its_locks_and_its_sealed_blocks(tmp_path, size, by_truncation):
    old = noise(200_000)
    path = write(tmp_path / "a.safe", old, DEFAULT_CONFIG)
    locks, blocks = layout_of(path).header.lock_blocks, sealed_blocks(path)
    added = bytes(size - len(old)) if by_truncation else noise(size - len(old), 1)
    with safe.edit(path, keyring=OUR_KEYRING) as editor:
        editor.truncate(size) if by_truncation else editor.write_at(len(old), added)
        editor.save()
        editor.write_at(size - 1, b"!")
    header = layout_of(path).header
    assert (header.config, header.lock_blocks) == (safe.PROFILES["fips-edit"], locks)
    assert changed_blocks(blocks, sealed_blocks(path))[0] == 3
    assert read(path) == (old + added)[:-1] + b"!"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [path.name for path in sorted(SAMPLES.glob("*.safe")) if path.name in str(MANIFEST)]
)
def test_another_programs_file_keeps_its_config_when_it_grows(tmp_path, name):
    path = shutil.copy(SAMPLES / name, tmp_path)
    before = layout_of(path).header.text
    with safe.edit(path, keyring=EVERYTHING) as editor:
        editor.truncate(2 * LARGEST)
    assert layout_of(path).header.text == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "small", "large"),
    [
        ("", "binary-linear", "binary"),
        ("--profile fips-edit", "binary", "binary"),
        ("--data-encoding binary", "binary", "binary"),
        ("--data-encoding binary-linear", "binary-linear", "binary-linear"),
    ],
)
def test_an_encoding_that_the_user_chose_stays(tmp_path, options, small, large):
    (tmp_path / "key").write_bytes(OURS.pem())
    path = tmp_path / "a.safe"
    sixfs("pack", "-", "-o", path, "-i", tmp_path / "key", *options.split(), input=b"abc")
    assert safe.info(path)["data_encoding"] == small
    with safe.edit(path, keyring=OUR_KEYRING) as editor:
        editor.truncate(2 * LARGEST)
    assert safe.info(path)["data_encoding"] == large
