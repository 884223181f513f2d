"""Key pairs of the three KEMs (section 5.2.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, mlkem, x25519

from formats.errors import InvalidInput
from formats.safe.derive import derive
from formats.safe.memory import pinned

X25519 = "x25519"
P_256 = "p-256"
ML_KEM = "ml-kem-768"


@dataclass(frozen=True)
class Kem:
    hpke_id: int
    kemct_size: int
    can_authenticate: bool


KEMS = {X25519: Kem(0x0020, 32, True), P_256: Kem(0x0010, 65, True), ML_KEM: Kem(0x0041, 1088, False)}


class PublicKey:
    """A recipient's or a sender's key."""

    def __init__(self, key: object) -> None:
        """Wraps a public key of the `cryptography` package."""
        self.key: x25519.X25519PublicKey | ec.EllipticCurvePublicKey | mlkem.MLKEM768PublicKey
        if isinstance(key, x25519.X25519PublicKey):
            self.kem, self.key = X25519, key
        elif isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
            self.kem, self.key = P_256, key
        elif isinstance(key, mlkem.MLKEM768PublicKey):
            self.kem, self.key = ML_KEM, key
        else:
            raise InvalidInput(
                "this type of key cannot be used; SAFE takes X25519, Ed25519, P-256 and ML-KEM-768"
            )
        self._ids: dict[str, bytes] = {}

    @cached_property
    def raw(self) -> bytes:
        if isinstance(self.key, ec.EllipticCurvePublicKey):
            return self.key.public_bytes(
                serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
            )
        return self.key.public_bytes_raw()

    def id(self, hash: str) -> bytes:
        """The key identifier (section 5.6.3.3), which depends on the file's Hash."""
        if hash not in self._ids:
            self._ids[hash] = derive(hash, b"SAFE-SPKI-v1", [self._spki(serialization.Encoding.DER)], [b""])
        return self._ids[hash]

    def pem(self) -> bytes:
        return self._spki(serialization.Encoding.PEM)

    def _spki(self, encoding: serialization.Encoding) -> bytes:
        return self.key.public_bytes(encoding, serialization.PublicFormat.SubjectPublicKeyInfo)


class Identity:
    """A private key."""

    def __init__(
        self, key: x25519.X25519PrivateKey | ec.EllipticCurvePrivateKey | mlkem.MLKEM768PrivateKey
    ) -> None:
        self.key = key
        self.public = PublicKey(key.public_key())
        self._static_secrets: dict[bytes, bytes] = {}

    @classmethod
    def generate(cls, kem: str = X25519) -> Self:
        if kem == X25519:
            return cls(x25519.X25519PrivateKey.generate())
        if kem == P_256:
            return cls(ec.generate_private_key(ec.SECP256R1()))
        if kem == ML_KEM:
            return cls(mlkem.MLKEM768PrivateKey.generate())
        raise InvalidInput(f"unknown KEM {kem!r}")

    def exchange(self, peer: bytes) -> bytes:
        """Diffie-Hellman with a raw public key. Raises ValueError for a point that is not fit for it."""
        if isinstance(self.key, x25519.X25519PrivateKey):
            return self.key.exchange(x25519.X25519PublicKey.from_public_bytes(peer))
        assert isinstance(self.key, ec.EllipticCurvePrivateKey)
        return self.key.exchange(
            ec.ECDH(), ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), peer)
        )

    def static_exchange(self, peer: PublicKey) -> bytes:
        """As `exchange`, with a lasting key. Auth mode needs the same secret for every file of a sender."""
        secret = self._static_secrets.get(peer.raw)
        if secret is None:
            secret = self._static_secrets[peer.raw] = pinned(self.exchange(peer.raw))
        return secret

    def pem(self) -> bytes:
        return self.key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
