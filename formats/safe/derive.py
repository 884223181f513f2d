"""Encode (section 4.1) and SafeDerive (5.4.1), from which every key in a SAFE file comes."""

from collections.abc import Callable, Sequence
from functools import cache

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from formats.errors import Damaged

VERSION = b"SAFE-v1"
KEY_SIZE = 32
SHA_256 = "sha-256"
TURBOSHAKE = "turboshake256"
HASHES = (SHA_256, TURBOSHAKE)

_EXTRACT = HMAC(VERSION, SHA256())
"""This is only ever copied, which costs a third of keying a new HMAC."""


def encode(*elements: bytes) -> bytes:
    encoded = b""
    for element in elements:
        encoded += len(element).to_bytes(2) + element
    return encoded


def decode(data: bytes) -> list[bytes]:
    elements = []
    start = 0
    while start < len(data):
        end = start + 2 + int.from_bytes(data[start : start + 2])
        if end > len(data):
            raise Damaged("a length runs past the end of its field")
        elements.append(data[start + 2 : end])
        start = end
    return elements


def derive(
    hash: str, label: bytes, ikm: Sequence[bytes], info: Sequence[bytes], size: int = KEY_SIZE
) -> bytes:
    """The draft's empty `ikm` or `info` is `[b""]`: one element, not none."""
    return deriver(hash, label, ikm, size)(encode(*info))


def deriver(hash: str, label: bytes, ikm: Sequence[bytes], size: int = KEY_SIZE) -> Callable[[bytes], bytes]:
    """SafeDerive with all but the encoded `info` fixed, for what is derived once a block."""
    before, length = _framing(label, size)
    keyed = before + encode(*ikm)
    if hash == TURBOSHAKE:
        return lambda info: turboshake(keyed + length + info, size)
    expand = HMAC(_finished(_EXTRACT.copy(), keyed), SHA256())
    return lambda info: _finished(expand.copy(), before + info + length + b"\x01")[:size]


@cache
def _framing(label: bytes, size: int) -> tuple[bytes, bytes]:
    return encode(VERSION, label), encode(size.to_bytes(2))


def hkdf_extract(salt: bytes, ikm: bytes) -> bytes:
    return _finished(HMAC(salt, SHA256()), ikm)


def hkdf_expand(prk: bytes, info: bytes, size: int) -> bytes:
    """RFC 5869 for up to 32 bytes, which is one HMAC."""
    return _finished(HMAC(prk, SHA256()), info + b"\x01")[:size]


def _finished(mac: HMAC, message: bytes) -> bytes:
    mac.update(message)
    return mac.finalize()


def turboshake(message: bytes, size: int) -> bytes:
    from Crypto.Hash import TurboSHAKE256

    return TurboSHAKE256.new(domain=0x1F, data=message).read(size)
