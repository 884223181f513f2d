"""The known answers of the draft's appendices G to K."""

import os

import pytest
from cryptography.hazmat.primitives.asymmetric import x25519

from formats import BytesSource, safe
from formats.safe.derive import derive, encode
from formats.safe.locks import keyring
from formats.safe.locks.header import Envelope, Header
from formats.safe.locks.keywrap import Lock, wrap
from formats.safe.locks.recipients import with_locks
from formats.safe.payload.blocks import PayloadKeys
from tests.programs import PASSPHRASE
from tests.safe_samples import read

hex = bytes.fromhex
CEK = b"\xaa" * 32
EMPTY = Envelope(Header.without_locks(safe.Config()), CEK)
DATA = """-----BEGIN SAFE DATA-----
BAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBARCMwpzeTV/TzafAnE2lUYE
f3Av83xTqOF+sjQnMWg5BUtBYPGvhL10+7HPf9zK5psgJ8f/3GenoDvDPBuUiaTo
AwMDAwMDAwMDAwMDtCuhJcxdN2rvA/HsPsvJyWxCZCZflN6koTErvQ==
-----END SAFE DATA-----
"""
G_READABLE = f"""-----BEGIN SAFE CONFIG-----
Lock-Encoding: readable
-----END SAFE CONFIG-----
-----BEGIN SAFE LOCK-----
Step: pass(kdf=argon2id, salt=AQEBAQEBAQEBAQEBAQEBAQ==)
Encrypted-CEK:
  AgICAgICAgICAgICNSy+hajkQ05c2Y1lB8gHWd/kH74TpknfV6n39G0af5DGDhUx
  kuy4yDpkllameFSH
-----END SAFE LOCK-----
{DATA}"""
G_ARMORED = f"""-----BEGIN SAFE LOCK-----
ACIABHBhc3MACGFyZ29uMmlkABABAQEBAQEBAQEBAQEBAQEBADwCAgICAgICAgIC
AgI1LL6FqORDTlzZjWUHyAdZ3+QfvhOmSd9Xqff0bRp/kMYOFTGS7LjIOmSWVqZ4
VIc=
-----END SAFE LOCK-----
{DATA}"""


def identity(raw):
    return safe.Identity(x25519.X25519PrivateKey.from_private_bytes(hex(raw)))


RECIPIENT = identity("4612c550263fc8ad58375df3f557aac531d26850903e55a9f23f21d8534e8ac8")
SENDER = identity("6b7298af684f45181f80ac5cb3d9a3713abb62cbecd21db5dba0eb2a8bfb3a05")
EPHEMERAL = identity("52c4a758a802cd8b936eceea314432798d5baf2d7e9235dc084ab1b9cfa2f736")


def fix_randomness(monkeypatch, *fillers):
    remaining = iter(fillers)
    monkeypatch.setattr(os, "urandom", lambda size: bytes([next(remaining)]) * size)


@pytest.mark.parametrize("text", [G_READABLE, G_ARMORED])
def test_appendix_g_decrypts(text):
    assert read(BytesSource(text.encode()), safe.Keyring([PASSPHRASE])) == b"Hello, SAFE!"


def test_appendix_g_is_what_we_write_given_its_randomness(monkeypatch, tmp_path):
    fix_randomness(monkeypatch, 0xAA, 1, 2, 4, 3)
    with safe.create(tmp_path / "g", locks=[safe.Passphrase(PASSPHRASE)], config=safe.Config()) as writer:
        writer.write(b"Hello, SAFE!")
    assert (tmp_path / "g").read_text().replace("\n  ", "\n") == G_ARMORED  # section 6.2.2 wants the indent


@pytest.mark.parametrize(
    ("sender", "encrypted_cek"),
    [
        (
            None,
            "8865cde5f682dcd6155b30ffbcd80bd9879d6663ac56b340dfc0e082e78f23eaa44944abc2e4cb1bd2fba5ebffd08a8f",
        ),
        (
            SENDER,
            "e29d2e1e0502fdbadaa1232a013a401c309e30dd7db132692a8dc03dfc64375deffa4696385b308f1093e41cf9f407f4",
        ),
    ],
    ids=["H", "I"],
)
def test_appendices_h_and_i_wrap_and_unwrap(monkeypatch, sender, encrypted_cek):
    fix_randomness(monkeypatch, 2)
    monkeypatch.setattr(safe.Identity, "generate", lambda kem: EPHEMERAL)
    header = with_locks(EMPTY, [safe.Recipient(RECIPIENT.public, sender=sender)]).header
    (lock,) = header.locks
    assert lock.steps[0].id == hex("98cdd10b776ac15ed78f5520bed9f3e6ffdf682fe3ecb68163b4f1dd8b1dfefa")
    assert lock.encrypted_cek == b"\x02" * 12 + hex(encrypted_cek)
    ring = safe.Keyring(identities=[RECIPIENT], senders=[SENDER.public])
    assert read(BytesSource(header.text + DATA.encode()), ring) == b"Hello, SAFE!"


def test_appendix_j_key_schedule(monkeypatch):
    class LongSalt:  # the vector's salt has 32 bytes, which no file may have
        kdf, salt = "argon2id", b"\x01" * 32

    secret = keyring._run_kdf(LongSalt, PASSPHRASE.encode())
    assert secret == hex("2bab4c606fb5c84123e48f0bb5eeb2a139a6dd996c6cff2efad2ad78a12143e0")
    fix_randomness(monkeypatch, 2)
    evaluated = [(encode(b"pass", b"argon2id", LongSalt.salt), secret)]
    wrapped = wrap(safe.Config(), evaluated, CEK)
    assert wrapped[12:] == hex(
        "3dbace72c0486e28026e6be8c1f0fc12dfc833d4c76b76a40dd68be3f423568cb4fb3d2ef43a2374f5a2fc0642e90cd1"
    )
    assert Lock((), wrapped).unwrap(safe.Config(), evaluated) == CEK


def test_appendix_j_blocks_and_accumulator(monkeypatch):
    fix_randomness(monkeypatch, 3, 5)
    keys = PayloadKeys(EMPTY, b"\x04" * 32)
    first = keys.seal(0, b"Block zero data!", is_final=False)
    last = keys.seal(1, b"Final block.", is_final=True)
    assert first == (
        b"\x03" * 12 + hex("712ded5352105fddab8539c9570eda40"),
        hex("be22a22ac8516d5cdc2a94a9863ced1c"),
    )
    assert last == (b"\x05" * 12 + hex("866cbbc0f49d8f85ce6b1883a0f0c028"), hex("128cb7c8a035399b40d0a69d"))
    accumulator = keys.contribution(0, first.entry) ^ keys.contribution(1, last.entry)
    assert accumulator == 0x89CF898372D8FCF0D1E4D6F2C3BFAB9AFB449047E0428D2E365ED8C30C4B29B4


@pytest.mark.parametrize(
    ("hash", "expected"),
    [
        ("sha-256", "d7413c70bb7bde999f5e543c0796d63a0af6839ebbe5203cc526776b978ba147"),
        ("sha-256", "e190628e91995808047c49a7269b9d3b"),
        ("turboshake256", "0394158419b3a24cb4f29376ada39b833f100a1825bfac7bc64f4f2ca9ff8a50"),
        ("turboshake256", "f1c0c2cd38c6b0cbd0fa6a986b12c82d"),
    ],
)
def test_appendix_k(hash, expected):
    assert derive(hash, b"SAFE-TEST", [hex("0a0b0c0d0e0f")], [b""], len(expected) // 2) == hex(expected)
