from dataclasses import replace

import pytest

from formats import Damaged, safe
from formats.safe.aead import AEADS
from formats.safe.payload.runs import RunReader
from tests.safe_samples import CONFIGS, OUR_KEYRING, layout_of, noise, write

TEXT = noise(1_500_001)
ALIGNED = [
    safe.Config(aead=name, key_epoch=None if aead.derives_nonces else 1, data_encoding="binary")
    for name, aead in AEADS.items()
]


@pytest.mark.parametrize("config", [*ALIGNED, *CONFIGS.values()])
@pytest.mark.parametrize(("start", "length"), [(0, 131072), (4096, 131072), (1, 5000), (0, 1 << 20)])
def test_a_long_read_gives_the_text_and_earlier_views_stay_true(tmp_path, config, start, length):
    with safe.open(write(tmp_path / "a.safe", TEXT, config), keyring=OUR_KEYRING) as reader:
        runs = RunReader(reader)
        views = [runs.read_at(offset, length) for offset in range(start, len(TEXT) + length, length)]
    assert b"".join(views) == TEXT[start:]


def test_a_damaged_block_fails_only_the_reads_that_need_it(tmp_path):
    path = write(tmp_path / "a.safe", TEXT, replace(CONFIGS["binary"], block_size=65536))
    data = bytearray(path.read_bytes())
    data[(layout_of(path).first + 11) * 65536] ^= 1
    path.write_bytes(data)
    with safe.open(path, keyring=OUR_KEYRING) as reader:
        runs = RunReader(reader)
        for offset in range(0, len(TEXT), 65536):
            if offset == 11 * 65536:
                with pytest.raises(Damaged, match="block 11 fails"):
                    runs.read_at(offset, 65536)
            else:
                assert runs.read_at(offset, 65536) == TEXT[offset : offset + 65536]
