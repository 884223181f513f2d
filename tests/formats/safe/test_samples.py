import pytest

from formats import Locked, safe
from tests.safe_samples import EVERYTHING, KEYS, MANIFEST, SAMPLES, read, sha256

WAYS = [(name, way) for name, sample in MANIFEST.items() for way in sample["opens_with"]]


def keyring_for(way):
    return safe.Keyring(
        [way["passphrase"]] if way["passphrase"] else [],
        [KEYS[name] for name in way["identities"]],
        [KEYS[way["sender"]].public] if way["sender"] else [],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "way"), WAYS)
def test_each_sample_opens_in_each_of_its_ways(name, way):
    assert sha256(read(SAMPLES / name, keyring_for(way))) == MANIFEST[name]["sha256"]


@pytest.mark.parametrize("name", MANIFEST)
def test_the_size_needs_no_key(name):
    assert safe.info(SAMPLES / name)["size"] == MANIFEST[name]["size"]


@pytest.mark.parametrize("name", MANIFEST)
def test_any_range_can_be_read(name):
    with safe.open(SAMPLES / name, keyring=EVERYTHING) as reader:
        whole = reader.read_at(0, reader.size)
        for offset in (0, 1, 499, 16383, 16384, 65535, reader.size, reader.size + 5):
            for length in (0, 1, 2, 16385):
                assert reader.read_at(offset, length) == whole[offset : offset + length]


@pytest.mark.parametrize(
    ("name", "lacking"),
    [
        ("hybrid_readable.txt.safe", {"identities": ["first-x25519"]}),
        ("hybrid_readable.txt.safe", {"identities": ["first-ml-kem-768"]}),
        ("passphrase_and_key.txt.safe", {"passphrase": None}),
        ("passphrase_and_key.txt.safe", {"identities": ["second-p-256"]}),
        ("anonymous_auth.txt.safe", {"sender": None}),
        ("anonymous_auth.txt.safe", {"sender": "first-x25519"}),
        ("defaults.txt.safe", {"passphrase": "wrong"}),
    ],
)
def test_every_factor_is_needed(name, lacking):
    with pytest.raises(Locked):
        read(SAMPLES / name, keyring_for(MANIFEST[name]["opens_with"][0] | lacking))


def test_a_passphrase_is_asked_for_only_when_no_key_fits():
    asked = []
    with_key = safe.Keyring(identities=[KEYS["second-x25519"]], ask=lambda: asked.append("key"))
    read(SAMPLES / "two_recipients.txt.safe", with_key)
    without = safe.Keyring(ask=lambda: asked.append("none") or b"correct horse battery staple")
    read(SAMPLES / "two_recipients.txt.safe", without)
    read(SAMPLES / "empty.txt.safe", without)
    assert asked == ["none"]
