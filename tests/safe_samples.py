"""The SAFE samples with their keys, and ways to make and inspect more."""

import hashlib
import json
import random

from cryptography.hazmat.primitives.asymmetric import ec, mlkem, x25519

from formats import safe
from formats.safe.files import recovered
from formats.safe.payload.layout import read_layout
from tests.programs import DATA, PASSPHRASE

SAMPLES = DATA / "safe"
MANIFEST = json.loads((SAMPLES / "manifest.json").read_text())

_FROM_RAW = {
    "x25519": x25519.X25519PrivateKey.from_private_bytes,
    "p-256": lambda raw: ec.derive_private_key(int.from_bytes(raw), ec.SECP256R1()),
    "ml-kem-768": mlkem.MLKEM768PrivateKey.from_seed_bytes,
}
KEYS = {
    name: safe.Identity(_FROM_RAW[key["kem"]](bytes.fromhex(key["raw"])))
    for name, key in json.loads((SAMPLES / "test-keys.json").read_text()).items()
}
OURS, THEIRS = KEYS["first-x25519"], KEYS["second-x25519"]
OUR_KEYRING, THEIR_KEYRING = safe.Keyring(identities=[OURS]), safe.Keyring(identities=[THEIRS])
EVERYTHING = safe.Keyring([PASSPHRASE], KEYS.values(), [THEIRS.public])

BLOCK = 16384
CONFIGS = {
    "binary": safe.Config(block_size=BLOCK, key_epoch=1, data_encoding="binary"),
    "binary-siv": safe.PROFILES["edit"],
    "linear": safe.Config(aead="aegis-256", block_size=BLOCK, data_encoding="binary-linear"),
    "armored": safe.Config(aead="chacha20-poly1305", block_size=BLOCK, key_epoch=0, lock_encoding="readable"),
}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def write(path, data, config=CONFIGS["binary"], locks=(OURS.public, THEIRS.public)):
    with safe.create(path, locks=locks, config=config, overwrite=True) as writer:
        writer.write(data)
    return path


def read(file, keyring=THEIR_KEYRING):
    """By default with the second recipient's key, which the mounts in the tests never have."""
    with safe.open(file, keyring=keyring) as reader:
        return reader.read_at(0, reader.size)


def layout_of(path):
    with recovered(path) as source:
        return read_layout(source)


def sealed_blocks(path):
    """Each block's nonce, tag and ciphertext."""
    with recovered(path) as source:
        layout = read_layout(source)
        table, size = layout.read_table(), layout.config.entry_size
        return [table[i * size : (i + 1) * size] + layout.read_ciphertext(i) for i in range(layout.count)]


def changed_blocks(before, after):
    return [i for i in range(len(after)) if i >= len(before) or before[i] != after[i]]
