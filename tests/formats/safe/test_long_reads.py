"""Reads of several blocks at once, as the kernel makes them."""

import os

import pytest

from formats import Damaged, safe
from formats.safe.aead import AEADS
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, layout_of, noise, write

TEXT = noise(1_500_001)
ALIGNED = [
    safe.Config(aead=name, key_epoch=None if aead.derives_nonces else 1, data_encoding="binary")
    for name, aead in AEADS.items()
]


@pytest.mark.parametrize("config", [*ALIGNED, *CONFIGS.values()])
def test_a_long_read_gives_the_text_and_earlier_views_stay_true(tmp_path, config):
    with safe.open(write(tmp_path / "a.safe", TEXT, config), keyring=OUR_KEYRING) as reader:
        for start, length in [(0, 131072), (4096, 131072), (1, 5000), (3, 70_000), (0, 1 << 20)]:
            views = [reader.view_at(offset, length) for offset in range(start, len(TEXT) + length, length)]
            assert b"".join(views) == TEXT[start:]


def test_a_damaged_block_fails_only_the_reads_that_need_it(tmp_path):
    path = write(tmp_path / "a.safe", TEXT)
    data = bytearray(path.read_bytes())
    data[(layout_of(path).first + 11) * BLOCK] ^= 1
    path.write_bytes(data)
    with safe.open(path, keyring=OUR_KEYRING) as reader:
        for offset in (8 * BLOCK + 1, 10 * BLOCK, 12 * BLOCK - 1):
            with pytest.raises(Damaged, match="block 11 fails"):
                reader.view_at(offset, 3 * BLOCK)
        for offset in (8 * BLOCK, 12 * BLOCK):
            assert reader.view_at(offset, 3 * BLOCK) == TEXT[offset : offset + 3 * BLOCK]


def test_a_file_that_is_cut_while_it_is_read_is_damaged(tmp_path):
    path = write(tmp_path / "a.safe", TEXT)
    with safe.open(path, keyring=OUR_KEYRING) as reader:
        os.truncate(path, (reader.layout.first + 5) * BLOCK)
        with pytest.raises(Damaged, match="cut short"):
            reader.view_at(4 * BLOCK, 2 * BLOCK)
