"""Encode (section 4.1) and SafeDerive (5.4.1), from which every key in a SAFE file comes."""

from collections.abc import Callable, Sequence
from functools import cache, partial

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from formats.errors import Damaged

VERSION = b"SAFE-v1"
KEY_SIZE = 32
SHA_256 = "sha-256"
TURBOSHAKE = "turboshake256"
HASHES = (SHA_256, TURBOSHAKE)

_SHA256 = SHA256()
_EXTRACT = HMAC(VERSION, _SHA256)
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
    return derive_encoded(hash, label, encode(*ikm), encode(*info), size)


def derive_encoded(hash: str, label: bytes, ikm: bytes, info: bytes, size: int = KEY_SIZE) -> bytes:
    """SafeDerive, of an `ikm` and an `info` that have been through Encode."""
    before, length = _framing(label, size)
    if hash == TURBOSHAKE:
        return turboshake(before + ikm + length + info, size)
    extract = _EXTRACT.copy()
    extract.update(before + ikm)
    return hkdf_expand(extract.finalize(), before + info + length, size)


def deriver(hash: str, label: bytes, key: bytes) -> Callable[[bytes], bytes]:
    """SafeDerive with all but the encoded `info` fixed, for what is derived once a block."""
    ikm = encode(key)
    if hash == TURBOSHAKE:
        return partial(derive_encoded, hash, label, ikm)
    before, length = _framing(label, KEY_SIZE)
    keyed = HMAC(hkdf_extract(VERSION, before + ikm), _SHA256)

    def derived(info: bytes) -> bytes:
        mac = keyed.copy()
        mac.update(before + info + length + b"\x01")
        return mac.finalize()

    return derived


@cache
def _framing(label: bytes, size: int) -> tuple[bytes, bytes]:
    return encode(VERSION, label), encode(size.to_bytes(2))


def hkdf_extract(salt: bytes, ikm: bytes) -> bytes:
    mac = HMAC(salt, _SHA256)
    mac.update(ikm)
    return mac.finalize()


def hkdf_expand(prk: bytes, info: bytes, size: int) -> bytes:
    """RFC 5869 for up to 32 bytes, which is one HMAC."""
    return hkdf_extract(prk, info + b"\x01")[:size]


def turboshake(message: bytes, size: int) -> bytes:
    from Crypto.Hash import TurboSHAKE256

    return TurboSHAKE256.new(domain=0x1F, data=message).read(size)
