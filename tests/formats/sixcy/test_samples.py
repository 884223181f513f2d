import hashlib
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats import BytesSource, Damaged, Locked, sixcy
from formats.blocking import WouldBlock, hurried
from formats.cache import Cache
from formats.sixcy import encryption
from formats.source import chunks
from tests.formats.sixcy.forging import offsets
from tests.formats.sixcy.samples import FOLDER, MANIFEST, flipped, opened, packed, sample, text
from tests.programs import PASSPHRASE


@pytest.mark.parametrize("name", MANIFEST)
def test_a_sample_reads_as_its_manifest_says(name):
    entry = MANIFEST[name]
    with sixcy.open(FOLDER / name, passphrase=entry["passphrase"]) as archive:
        found = [(m.name, m.size, hashlib.sha256(archive.read(m)).hexdigest()) for m in archive.members]
        assert bool(archive.recovered) != entry["index_present"]
    assert found == [(m.get("recovered_name", m["name"]), m["size"], m["sha256"]) for m in entry["members"]]


@pytest.mark.parametrize("name", [name for name in MANIFEST if MANIFEST[name]["index_present"]])
def test_a_sample_verifies_and_the_progress_adds_up_to_its_size(name):
    counts = []
    with sixcy.open(FOLDER / name, passphrase=MANIFEST[name]["passphrase"]) as archive:
        archive.verify(counts.append)
    assert sum(counts) == MANIFEST[name]["archive_size"]


@pytest.mark.parametrize("name", ["multichunk", "dedup", "solid"])
def test_threads_read_any_range_through_a_tiny_cache(name):
    archive = opened(sample(name), cache=Cache(10_000))
    chance = random.Random(1)
    for member in archive.members:
        whole, content = archive.read(member), archive.open(member)
        ranges = [(chance.randrange(member.size + 9), chance.randrange(9000)) for _ in range(100)]
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(content.read_at, *zip(*ranges, strict=True)))
        assert found == [whole[offset : offset + length] for offset, length in ranges]


def test_info_needs_no_passphrase():
    facts = sixcy.info(FOLDER / "encrypted_solid.6cy")
    assert facts == {
        "version": 3,
        "uuid": "346fed77-1a68-8549-b3c9-b5940fd6d212",
        "size": 36441,
        "files": 3,
        "folders": 0,
        "symlinks": 0,
        "codecs": ["zstd"],
        "encrypted": True,
        "recovered": False,
    }


def test_a_name_stands_for_the_first_member_that_has_it():
    archive = opened(sample("duplicate_names"))
    assert archive.find(archive.members[0].name) == archive.members[0]
    with pytest.raises(KeyError):
        archive.open("absent")


def test_a_refused_file_leaks_no_descriptor(tmp_path):
    (tmp_path / "bad.6cy").write_bytes(b"junk")
    before = len(os.listdir("/proc/self/fd"))
    with pytest.raises(Damaged) as refusal:
        sixcy.open(tmp_path / "bad.6cy")
    assert len(os.listdir("/proc/self/fd")) == before, refusal


@pytest.mark.parametrize(("passphrase", "cause"), [(None, "needs a passphrase"), ("no", "wrong passphrase")])
def test_without_the_passphrase_members_are_listed_but_do_not_open(passphrase, cause):
    archive = opened(sample("encrypted"), passphrase=passphrase)
    assert archive.members[0].name == "words.txt"
    with pytest.raises(Locked, match=cause):
        archive.open("words.txt")


def test_unlock_finds_an_encrypted_block_among_many_empty_members():
    data = packed({f"{n}": b"x" * (n == 501) for n in range(1000)}, PASSPHRASE)
    opened(data, passphrase=PASSPHRASE).unlock()
    with pytest.raises(Locked, match="wrong passphrase"):
        opened(data, passphrase="no").unlock()


def test_each_passphrase_is_stretched_once(monkeypatch):
    stretched, cipher = [], encryption.Cipher
    monkeypatch.setattr(
        encryption, "Cipher", lambda secret, salt: stretched.append(secret) or cipher(secret, salt)
    )
    offered = [b"wrong"]
    archive = opened(sample("encrypted"), passphrase=lambda: offered)
    for _ in range(2):
        with pytest.raises(Locked):
            archive.open("words.txt")
    offered.append(PASSPHRASE.encode())
    archive.verify()
    assert stretched == offered


def test_a_damaged_block_does_not_make_the_right_passphrase_look_wrong():
    data = sample("encrypted")
    content = opened(flipped(data, offsets(data)[0] + 100), passphrase=PASSPHRASE).open("words.txt")
    with pytest.raises(Damaged, match="byte 256 fails its authentication tag"):
        content.read_at(0, 1)
    assert len(content.read_at(16384, 100)) == 100


def test_an_event_loop_gets_small_members_and_cache_hits_but_never_waits():
    files = {"small": text(5000), "large": text(600_000)}
    archive, locked = opened(packed(files)), opened(sample("encrypted"), passphrase=PASSPHRASE)
    with hurried():
        assert archive.read("small") == files["small"]
        for slow in (lambda: archive.read("large"), lambda: locked.open("words.txt")):
            with pytest.raises(WouldBlock):
                slow()
    archive.read("large")
    with hurried():
        assert archive.read("large") == files["large"]


class RecordingCache(Cache):
    def __init__(self):
        super().__init__()
        self.ahead = []

    def prefetch(self, key, load):
        self.ahead.append(key[1])


def test_a_long_sequential_read_leaves_the_rest_of_the_cache_alone():
    cache = Cache(24 << 20)
    content = opened(packed({"a": text(40 << 20)}, codec="none"), cache=cache).open("a")
    cache.put("another file's", b"block")
    assert b"".join(chunks(content)) == text(40 << 20)
    assert cache.peek("another file's") == b"block"


def test_blocks_are_decoded_ahead_of_a_sequential_reader_only():
    data, step = packed({"a": text(12 << 20)}, codec="none"), 128 << 10
    cache = RecordingCache()
    content = sixcy.open(BytesSource(data), cache=cache).open("a")
    for offset in (0, 9 << 20, 3 << 20, 11 << 20):
        content.read_at(offset, step)
    assert cache.ahead == []
    for offset in range(0, 3 << 20, step):
        content.read_at(offset, step)
    assert cache.ahead == offsets(data)[1:6]
