"""HPKE (RFC 9180) in export-only mode, base and auth, as section 5.6.3 uses it.

It is composed from primitives because no library has export, auth mode, ML-KEM and the one-stage
TurboSHAKE256 schedule of draft-ietf-hpke-hpke together.
"""

from functools import cache

from cryptography.hazmat.primitives.asymmetric import mlkem

from formats.errors import InvalidInput
from formats.safe.derive import (
    KEY_SIZE,
    SHA_256,
    TURBOSHAKE,
    VERSION,
    encode,
    hkdf_expand,
    hkdf_extract,
    turboshake,
)
from formats.safe.locks.keys import KEMS, Identity, PublicKey

KDF_IDS = {SHA_256: 0x0001, TURBOSHAKE: 0x0013}
EXPORT_ONLY = 0xFFFF
TURBOSHAKE_NH = 64


def encapsulate(hash: str, recipient: PublicKey, sender: Identity | None) -> tuple[bytes, bytes]:
    """A fresh kemct, and its shared secret."""
    if isinstance(recipient.key, mlkem.MLKEM768PublicKey):
        shared, kemct = recipient.key.encapsulate()
        return kemct, shared
    ephemeral = Identity.generate(recipient.kem)
    try:
        dh = ephemeral.exchange(recipient.raw) + (sender.static_exchange(recipient) if sender else b"")
    except ValueError:
        raise InvalidInput("a recipient's public key is not a usable point") from None
    kemct = ephemeral.public.raw
    context = kemct + recipient.raw + (sender.public.raw if sender else b"")
    return kemct, _dhkem_secret(hash, recipient.kem, dh, context)


def decapsulate(hash: str, kemct: bytes, recipient: Identity, sender: PublicKey | None) -> bytes | None:
    """The shared secret, or None if kemct is no valid point."""
    if isinstance(recipient.key, mlkem.MLKEM768PrivateKey):
        return recipient.key.decapsulate(kemct)
    try:
        dh = recipient.exchange(kemct) + (recipient.static_exchange(sender) if sender else b"")
    except ValueError:
        return None
    context = kemct + recipient.public.raw + (sender.raw if sender else b"")
    return _dhkem_secret(hash, recipient.public.kem, dh, context)


def export(hash: str, kem: str, shared: bytes, context: bytes, *, authenticated: bool) -> bytes:
    """The key schedule with no PSK and info "SAFE-v1", then Export(context, 32)."""
    suite = _suite(kem, hash)
    mode = b"\x02" if authenticated else b"\x00"
    if hash == TURBOSHAKE:
        exporter = _derive(suite, encode(b"", shared), b"secret", mode + encode(b"", VERSION), TURBOSHAKE_NH)
        return _derive(suite, exporter, b"sec", context)
    exporter = _expand(suite, _extract(suite, shared, b"secret", b""), b"exp", mode + _schedule(suite))
    return _expand(suite, exporter, b"sec", context)


@cache
def _suite(kem: str, hash: str) -> bytes:
    return b"HPKE" + b"".join(n.to_bytes(2) for n in (KEMS[kem].hpke_id, KDF_IDS[hash], EXPORT_ONLY))


@cache
def _schedule(suite: bytes) -> bytes:
    return _extract(suite, b"", b"psk_id_hash", b"") + _extract(suite, b"", b"info_hash", VERSION)


def _dhkem_secret(hash: str, kem: str, dh: bytes, context: bytes) -> bytes:
    suite = b"KEM" + KEMS[kem].hpke_id.to_bytes(2)
    if hash == TURBOSHAKE:
        return _derive(suite, dh, b"shared_secret", context)
    return _expand(suite, _extract(suite, b"", b"eae_prk", dh), b"shared_secret", context)


def _extract(suite: bytes, salt: bytes, label: bytes, ikm: bytes) -> bytes:
    return hkdf_extract(salt, b"HPKE-v1" + suite + label + ikm)


def _expand(suite: bytes, prk: bytes, label: bytes, info: bytes) -> bytes:
    return hkdf_expand(prk, KEY_SIZE.to_bytes(2) + b"HPKE-v1" + suite + label + info, KEY_SIZE)


def _derive(suite: bytes, ikm: bytes, label: bytes, context: bytes, size: int = KEY_SIZE) -> bytes:
    return turboshake(ikm + b"HPKE-v1" + suite + encode(label) + size.to_bytes(2) + context, size)
