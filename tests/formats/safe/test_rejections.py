"""What a reader must refuse, and the limits that keep refusing quick."""

import base64
import re
import struct
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import BytesSource, Damaged, FormatError, InvalidInput, LimitExceeded, Locked, Unsupported, safe
from formats.safe.locks.header import read_header
from tests.capped import capped
from tests.fuzz import safe as fuzz
from tests.fuzz.safe import sealed
from tests.safe_samples import BLOCK, CONFIGS, KEYS, OUR_KEYRING, OURS, THEIRS, noise, read

DATA = noise(2 * BLOCK + 10)
READABLE = sealed(b"text", CONFIGS["armored"], [OURS.public])
ALIGNED = sealed(DATA, CONFIGS["binary"], [OURS.public])
LINEAR = sealed(DATA, CONFIGS["linear"], [OURS.public])
HEADER = read_header(BytesSource(READABLE))
CONFIG, LOCK, PAYLOAD = HEADER.config_block, HEADER.lock_blocks[0], READABLE[len(HEADER.text) :]
STEP, CEK = re.search(rb"(Step: .*)(Encrypted-CEK:.*)-----END", LOCK, re.DOTALL).groups()
SALT = base64.b64encode(bytes(16))
SEEDS = fuzz.seeds()


def opened(data, keyring=OUR_KEYRING):
    return read(BytesSource(data), keyring)


def lock(*lines):
    return b"-----BEGIN SAFE LOCK-----\n" + b"".join(lines) + b"-----END SAFE LOCK-----\n"


def with_field(line):
    return READABLE.replace(b"-----END SAFE CONFIG", line + b"\n-----END SAFE CONFIG")


def with_step(step):
    return CONFIG + lock(b"Step: %b\n" % step, CEK) + PAYLOAD


def patched(data, offset, new):
    offset += len(read_header(BytesSource(data)).text)
    return data[:offset] + new + data[offset + len(new) :]


def with_blocks(order):
    start, stride = len(read_header(BytesSource(LINEAR)).text) + 96, BLOCK + 48
    return LINEAR[:start] + b"".join(LINEAR[start + i * stride : start + (i + 1) * stride] for i in order)


REJECTED = {
    "an empty file": (b"", Damaged, "not a SAFE file"),
    "a byte-order mark": (READABLE.decode().encode("utf-8-sig"), Damaged, "byte-order mark"),
    "UTF-16": (READABLE.decode().encode("utf-16"), Damaged, "byte-order mark"),
    "no LOCK": (CONFIG + PAYLOAD, Damaged, "no LOCK"),
    "no DATA": (CONFIG + LOCK, Damaged, "DATA"),
    "two DATA blocks": (READABLE + PAYLOAD, Damaged, ""),
    "a LOCK after DATA": (READABLE + LOCK, Damaged, ""),
    "CONFIG after a LOCK": (LOCK + CONFIG + PAYLOAD, Damaged, "not the first"),
    "two CONFIGs": (CONFIG + READABLE, Damaged, "not the first"),
    "an unknown block": (LOCK.replace(b"LOCK", b"NOTE") + READABLE, Unsupported, "NOTE"),
    "an unknown field": (with_field(b"Colour: red"), Unsupported, "Colour"),
    "a field twice": (with_field(b"Key-Epoch: 0"), Damaged, "twice"),
    "a field in the wrong case": (with_field(b"hash: sha-256"), Unsupported, "hash"),
    "an unknown hash": (with_field(b"Hash: md5"), Unsupported, "md5"),
    "an unknown AEAD": (READABLE.replace(b"chacha20-poly1305", b"rc4"), Unsupported, "rc4"),
    "another block size": (READABLE.replace(b"16384", b"32768"), Unsupported, "32768"),
    "an epoch of 64": (READABLE.replace(b"Epoch: 0", b"Epoch: 64"), Unsupported, "64"),
    "an epoch with GCM-SIV": (
        READABLE.replace(b"chacha20-poly1305", b"aes-256-gcm-siv"),
        Damaged,
        "Key-Epoch",
    ),
    "a changed parameter": (READABLE.replace(b"Epoch: 0", b"Epoch: 1"), Locked, "no key fits"),
    "bytes that are not ASCII": (with_field("Hash: é".encode()), Damaged, "ASCII"),
    "armor that CONFIG denies": (with_field(b"Data-Encoding: binary"), Damaged, "armored"),
    "a LOCK with no step": (CONFIG + lock(CEK) + PAYLOAD, Damaged, "no step"),
    "a LOCK with no CEK": (CONFIG + lock(STEP) + PAYLOAD, Damaged, "exactly one"),
    "a LOCK with two CEKs": (CONFIG + lock(STEP, CEK, CEK) + PAYLOAD, Damaged, "exactly one"),
    "a short CEK": (CONFIG + lock(STEP, b"Encrypted-CEK: AAAA\n") + PAYLOAD, Damaged, "length"),
    "an unknown LOCK field": (CONFIG + lock(STEP, CEK, b"Note: x\n") + PAYLOAD, Unsupported, "Note"),
    "only an unknown step": (with_step(b"fido(x=1)"), Unsupported, "fido"),
    "an unknown KDF": (with_step(b"pass(kdf=md5, salt=%b)" % SALT), Unsupported, "md5"),
    "a short salt": (with_step(b"pass(kdf=pbkdf2, salt=AAAA)"), Damaged, "salt"),
    "no salt": (with_step(b"pass(kdf=pbkdf2)"), Damaged, "missing"),
    "parameters out of order": (with_step(b"pass(salt=%b, kdf=pbkdf2)" % SALT), Damaged, "order"),
    "a parameter twice": (with_step(b"pass(kdf=pbkdf2, kdf=pbkdf2, salt=%b)" % SALT), Damaged, "repeated"),
    "an unknown KEM": (READABLE.replace(b"x25519", b"x448"), Unsupported, "x448"),
    "a kemct of another size": (READABLE.replace(b"x25519", b"p-256"), Damaged, "kemct"),
    "a low-order point": (with_step(b"hpke(kem=x25519, kemct=%b)" % base64.b64encode(bytes(32))), Locked, ""),
    "ML-KEM with a sender": (
        with_step(b"hpke(kem=ml-kem-768, kemct=%b, sid=anon)" % base64.b64encode(bytes(1088))),
        Damaged,
        "sender",
    ),
    "bad Base64": (CONFIG + LOCK + PAYLOAD[:40] + b"*" + PAYLOAD[41:], Damaged, "Base64"),
    "another file's payload": (
        CONFIG
        + LOCK
        + b"-----BEGIN SAFE DATA"
        + sealed(b"text", CONFIGS["armored"], [OURS.public]).split(b"-----BEGIN SAFE DATA")[1],
        Damaged,
        "commitment",
    ),
    "a changed salt": (patched(LINEAR, 0, bytes(32)), Damaged, "commitment"),
    "a changed accumulator": (patched(LINEAR, 64, bytes(32)), Damaged, "accumulator"),
    "swapped blocks": (with_blocks([1, 0, 2]), Damaged, "accumulator"),
    "a missing last block": (with_blocks([0, 1]), Damaged, "accumulator"),
    "no block": (with_blocks([]), Damaged, "cut short"),
    "a count of 0": (patched(ALIGNED, 64, bytes(4)), Damaged, "count is 0"),
    "a table that overlaps": (patched(ALIGNED, 68, bytes(4)), Damaged, "overlaps"),
    "a count that is too high": (patched(ALIGNED, 64, struct.pack(">I", 5)), Damaged, "too short"),
    "a count that is too low": (patched(ALIGNED, 64, struct.pack(">I", 2)), Damaged, "after the last"),
    "a last block cut to nothing": (ALIGNED[:-10], Damaged, "block 2"),
    "a byte too many": (ALIGNED + b"\0", Damaged, "block 2"),
}


@pytest.mark.parametrize(("data", "error", "cause"), REJECTED.values(), ids=REJECTED)
def test_a_reader_refuses(data, error, cause):
    with pytest.raises(error, match=cause or None):
        opened(data)


def test_a_bad_lock_does_not_spoil_a_good_one():
    assert opened(CONFIG + lock(b"Step: pass(\n") + LOCK + PAYLOAD) == b"text"


ANONYMOUS = b"Step: hpke(kem=x25519, kemct=%b)\n" % base64.b64encode(THEIRS.public.raw)
BOMBS = {
    "1024": lambda: CONFIG + LOCK * 1025 + PAYLOAD,
    "16": lambda: CONFIG + lock(STEP * 17, CEK) + PAYLOAD,
    "64 KiB": lambda: with_field(b" " * 70_000),
    "4 MiB": lambda: CONFIG + lock(b"Step: a\n" * 4_000_000),
    "1024 trial": lambda: CONFIG + lock(ANONYMOUS * 16, CEK) * 1000 + PAYLOAD,
    "4096 a file": lambda: CONFIG + lock(ANONYMOUS * 10, CEK) * 1000 + PAYLOAD,
    "8 passphrase": lambda: (
        CONFIG
        + b"".join(
            lock(b"Step: pass(kdf=argon2id, salt=%b)\n" % base64.b64encode(noise(16, n)), CEK)
            for n in range(1000)
        )
        + PAYLOAD
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", BOMBS)
def test_a_header_past_a_limit_is_refused_by_name(tmp_path, limit):
    (tmp_path / "bomb").write_bytes(BOMBS[limit]())
    code = """
        from formats import safe
        safe.open(sys.argv[1], keyring=safe.Keyring(["x"], [safe.Identity.generate() for _ in range(2)]))
    """
    assert re.match(
        f"LimitExceeded: .*limit of.* {limit}|LimitExceeded: .*limit of {limit}",
        capped(code, tmp_path / "bomb", memory=400 << 20),
    )


def test_a_sparse_file_of_too_many_blocks_is_refused_before_its_table_is_read(tmp_path):
    count, first = 2**24 + 1, 30_000
    with open(tmp_path / "bomb", "wb") as file:
        file.write(patched(ALIGNED, 64, struct.pack(">II", count, first)))
        file.truncate((first + count) * BLOCK)
    with pytest.raises(LimitExceeded, match="blocks"):
        read(tmp_path / "bomb", OUR_KEYRING)


@pytest.mark.parametrize(
    ("config", "locks", "cause"),
    [
        (safe.Config(aead="chacha20-poly1305"), [OURS.public], "needs a Key-Epoch"),
        (replace(safe.PROFILES["edit"], key_epoch=1), [OURS.public], "cannot go with"),
        (safe.Config(block_size=1000), [OURS.public], "Block-Size"),
        (safe.Config(), [], "no passphrase or key"),
        (safe.Config(), [safe.Passphrase("")], "empty"),
        (safe.Config(), [safe.Passphrase("a"), safe.Passphrase("b")], "only one LOCK"),
        (safe.Config(), [[OURS.public] * 17], "16 steps"),
        (safe.Config(), [safe.Recipient(OURS.public, anonymous=True)], "readable"),
        (CONFIGS["armored"], [safe.Recipient(OURS.public, hint="12")], "four digits"),
        (CONFIGS["armored"], [safe.Recipient(OURS.public, label="a)\nStep: b")], "label"),
        (safe.Config(), [safe.Recipient(KEYS["first-ml-kem-768"].public, sender=OURS)], "sender"),
    ],
)
def test_a_writer_refuses(config, locks, cause):
    with pytest.raises(InvalidInput, match=cause):
        sealed(b"", config, locks)


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_no_truncation_gives_other_bytes(config):
    whole = sealed(DATA, config, [OURS.public])
    for length in [*range(0, len(whole), 97), *range(len(whole) - 120, len(whole))]:
        try:
            assert opened(whole[:length]) == DATA
            assert length == len(whole) - 1  # armor may lack its last newline
        except FormatError:
            pass


@pytest.mark.slow
@settings(max_examples=600)
@given(st.sampled_from(SEEDS), st.data())
def test_no_changed_byte_gives_other_bytes(seed, data):
    at = data.draw(st.integers(0, min(len(seed) - 1, 2500)) | st.integers(0, len(seed) - 1))
    flipped = bytes([seed[at] ^ 1 << data.draw(st.integers(0, 7))])
    fuzz.exercise(seed[:at] + data.draw(st.sampled_from([flipped, b"", b"\n", b"  "])) + seed[at + 1 :])
