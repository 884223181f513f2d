"""The search for a LOCK: what it may cost, and what it says of older versions of SAFE."""

import re

import pytest

from formats import BytesSource, LimitExceeded, Unsupported, safe
from formats.safe.derive import encode
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.recipients import new_envelope
from formats.safe.text import fenced, to_base64
from tests.safe_samples import EVERYTHING, OURS, SAMPLES, THEIRS, read

TURBOSHAKE = safe.Config(hash="turboshake256", lock_encoding="readable")


@pytest.fixture
def trials(monkeypatch):
    made, unwrap = [], Lock.unwrap
    monkeypatch.setattr(Lock, "unwrap", lambda *arguments: made.append(None) or unwrap(*arguments))
    return made


def test_a_turboshake_lock_of_16_named_keys_costs_two_trials(trials):
    envelope = new_envelope(TURBOSHAKE, [[OURS.public] * 16])
    assert safe.Keyring((), [OURS, THEIRS]).unlock(envelope.header) == envelope and len(trials) == 2


def test_no_lock_costs_more_than_1024_trials(trials):
    keyring, hidden = safe.Keyring((), [OURS, THEIRS]), safe.Recipient(OURS.public, anonymous=True)
    envelope = new_envelope(TURBOSHAKE, [[hidden] * 10])
    assert keyring.unlock(envelope.header) == envelope and len(trials) == 1024
    with pytest.raises(LimitExceeded, match="1024 trial"):
        keyring.unlock(new_envelope(TURBOSHAKE, [[hidden] * 11]).header)
    assert len(trials) == 1024


def armored_lock(id):
    step = encode(b"hpke", b"x25519", bytes(32), id)
    return fenced("LOCK", [to_base64(encode(step, bytes(60)))])


READABLE = fenced("CONFIG", ["Lock-Encoding: readable"])
CEK = f"Encrypted-CEK: {to_base64(bytes(60))}"
SAMPLE = (SAMPLES / "defaults.txt.safe").read_bytes()
DATA = re.search(rb"-----BEGIN SAFE DATA.*", SAMPLE, re.DOTALL)[0]


@pytest.mark.parametrize("data", [DATA, fenced("DATA", ["AAAA"])], ids=["whole", "laid out otherwise"])
@pytest.mark.parametrize(
    "header",
    [
        fenced("UNLOCK", ["Step: pwd(argon2id)", CEK]),
        fenced("CONFIG", ["Key-Hash: spki-sha256-16"]) + fenced("UNLOCK", [CEK]),
        fenced("CONFIG", ["Key-Hash: spki-sha256-16"]) + armored_lock(bytes(32)),
        armored_lock(bytes(16)),
        READABLE + fenced("LOCK", [f"Step: hpke(kem=x25519, id={to_base64(bytes(16))}, kemct=AAAA)", CEK]),
    ],
    ids=["UNLOCK", "CONFIG and UNLOCK", "Key-Hash", "armored id", "readable id"],
)
def test_an_older_version_is_refused_as_such(header, data):
    with pytest.raises(Unsupported, match="an older SAFE version"):
        read(BytesSource(header + data), EVERYTHING)
