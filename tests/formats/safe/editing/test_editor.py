import io
import os
import random
import shutil

import pytest

from formats import BytesSource, Damaged, safe
from formats.safe.editing import draft
from tests.safe_samples import (
    BLOCK,
    CONFIGS,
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

each_config = pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)


def edit(path):
    return safe.edit(path, keyring=OUR_KEYRING)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MANIFEST if MANIFEST[name]["size"]])
def test_one_byte_of_a_sample_changes_one_block_and_no_header_byte(name, tmp_path):
    path = shutil.copy(SAMPLES / name, tmp_path)
    data, before, header = read(path, EVERYTHING), sealed_blocks(path), layout_of(path).header.text
    with safe.edit(path, keyring=EVERYTHING) as editor:
        editor.write_at(7, b"\xff")
    assert read(path, EVERYTHING) == data[:7] + b"\xff" + data[8:]
    assert changed_blocks(before, sealed_blocks(path)) == [0]
    assert (tmp_path / name).read_bytes().startswith(header)
    assert os.path.getsize(path) == os.path.getsize(SAMPLES / name)
    assert os.listdir(tmp_path) == [name]


@each_config
@pytest.mark.parametrize(
    ("size", "new_size", "resealed"),
    [
        (8 * BLOCK + 5, 8 * BLOCK + 9, [8]),
        (8 * BLOCK, 8 * BLOCK + 1, [7, 8]),
        (8 * BLOCK + 5, 10 * BLOCK + 1, [8, 9, 10]),
        (8 * BLOCK + 5, 8 * BLOCK, [7]),
        (8 * BLOCK + 5, 6 * BLOCK + 1, [6]),
        (8 * BLOCK + 5, 0, [0]),
        (0, 2 * BLOCK, [0, 1]),
    ],
)
def test_a_new_size_reseals_only_the_end(tmp_path, config, size, new_size, resealed):
    path = write(tmp_path / "f", noise(size), config)
    before = sealed_blocks(path)
    with edit(path) as editor:
        editor.truncate(new_size)
    assert read(path) == noise(size)[:new_size].ljust(new_size, b"\0")
    assert changed_blocks(before, sealed_blocks(path)) == resealed


@each_config
def test_rewriting_a_file_keeps_the_ciphertext_of_blocks_that_are_the_same(tmp_path, config):
    data = noise(200 * BLOCK + 3)
    path = write(tmp_path / "f", data, config)
    before = sealed_blocks(path)
    data = data[: 150 * BLOCK] + b"new" + data[150 * BLOCK + 3 :]
    with edit(path) as editor:
        editor.truncate(0)
        for offset in range(0, len(data), 50_000):
            editor.write_at(offset, data[offset : offset + 50_000])
    assert read(path) == data
    assert changed_blocks(before, sealed_blocks(path)) == [150]


@pytest.mark.slow
@each_config
@pytest.mark.parametrize("seed", range(6))
def test_random_edits_match_a_bytearray(tmp_path, monkeypatch, config, seed):
    monkeypatch.setattr(draft, "MEMORY_LIMIT", 3 * BLOCK)
    rng = random.Random(seed)
    model = bytearray(noise(12 * BLOCK))
    path = write(tmp_path / "f", bytes(model), config)

    def place():
        return max(0, rng.randrange(16) * BLOCK + rng.choice([0, 0, -1, 1, rng.randrange(BLOCK)]))

    with edit(path) as editor:
        for _ in range(120):
            action, at = rng.random(), place()
            if action < 0.55:
                length = rng.choice([1, 100, BLOCK, 5 * BLOCK + 1])
                data = rng.choice([rng.randbytes(length), bytes(model[at : at + length]) or b"x"])
                editor.write_at(at, data)
                model.extend(bytes(max(0, at - len(model))))
                model[at : at + len(data)] = data
            elif action < 0.7:
                editor.truncate(at)
                model = model[:at].ljust(at, b"\0")
            else:
                editor.save()
                assert read(path) == model
            assert editor.read_at(0, 1 << 30) == model
    assert read(path) == model


def test_the_block_table_grows_by_a_factor_when_appends_outgrow_it(tmp_path):
    data = noise(BLOCK)
    path = write(tmp_path / "f", data * 550)
    firsts, inodes = [layout_of(path).first], {path.stat().st_ino}
    with open(path, "rb"):  # keeps the first inode's number from being used again
        for _ in range(40):
            with edit(path) as editor:
                editor.write_at(editor.size, data * 20)
            firsts.append(layout_of(path).first)
            inodes.add(path.stat().st_ino)
    assert read(path) == data * 1350
    assert len(set(firsts)) == len(inodes) == 2


def test_the_padding_is_zeros_again_after_the_table_shrinks(tmp_path):
    path = write(tmp_path / "f", noise(20 * BLOCK))
    with edit(path) as editor:
        editor.truncate(10 * BLOCK)
    layout = layout_of(path)
    used = len(layout.header.text) + 72 + 10 * 28 + 32
    assert not any(path.read_bytes()[used : layout.first * BLOCK])


def test_an_edit_that_raises_saves_nothing(tmp_path):
    path = write(tmp_path / "f", b"old")
    with pytest.raises(KeyError), edit(path) as editor:
        editor.write_at(0, noise(5 << 20))
        raise KeyError
    assert (read(path), os.listdir(tmp_path)) == (b"old", ["f"])


@pytest.mark.slow
@each_config
def test_of_two_editors_the_second_gets_a_conflict_and_still_reads_its_own_version(tmp_path, config):
    data = noise(600 * BLOCK)  # too large for a snapshot
    path = write(tmp_path / "f", data, config)
    with pytest.raises(safe.Conflict), edit(path) as slow:
        slow.write_at(0, b"slow")
        with edit(path) as fast:
            fast.write_at(BLOCK, b"fast")
        assert slow.read_at(0, len(data)) == b"slow" + data[4:]
    assert read(path) == data[:BLOCK] + b"fast" + data[BLOCK + 4 :]


def test_a_hard_link_keeps_the_old_version(tmp_path):
    path = write(tmp_path / "f", noise(9 * BLOCK))
    os.link(path, tmp_path / "snapshot")
    with edit(path) as editor:
        editor.write_at(0, b"new")
    assert (read(path)[:3], read(tmp_path / "snapshot")) == (b"new", noise(9 * BLOCK))


def test_a_replaced_file_keeps_its_mode_and_extended_attributes(tmp_path):
    path = write(tmp_path / "f", b"old")
    path.chmod(0o640)
    os.setxattr(path, "user.tag", b"kept")
    with edit(path) as editor:
        editor.write_at(0, b"new")
    assert (path.stat().st_mode & 0o777, os.getxattr(path, "user.tag")) == (0o640, b"kept")


@pytest.mark.parametrize("config", [CONFIGS["binary"], CONFIGS["linear"]], ids=["binary", "linear"])
def test_a_block_swapped_for_its_older_self_is_caught_before_and_after_opening(tmp_path, config):
    path = write(tmp_path / "f", noise(8 * BLOCK), config)
    old, old_accumulator = path.read_bytes(), layout_of(path).accumulator
    with edit(path) as editor:
        editor.write_at(3 * BLOCK, b"new")
    with safe.open(path, keyring=OUR_KEYRING) as reader:
        path.write_bytes(old.replace(old_accumulator, reader.layout.accumulator))
        with pytest.raises(Damaged, match="block 3 fails"):
            reader.read_at(3 * BLOCK, 3)
        assert reader.read_at(0, 3) == noise(8 * BLOCK)[:3]
    with pytest.raises(Damaged, match="accumulator"):
        read(path)


@each_config
def test_a_file_can_be_written_to_a_stream(config):
    stream = io.BytesIO()
    with safe.create(stream, locks=[OURS.public], config=config) as writer:
        writer.write(noise(3 << 20))
    assert read(BytesSource(stream.getvalue()), OUR_KEYRING) == noise(3 << 20)
