"""Keys as people keep them: PKCS#8 and SPKI PEM, OpenSSH, age, and the `safe` tool's public keys."""

import base64
import hashlib
import re
import warnings
from collections.abc import Callable

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mlkem, x25519

from formats.errors import InvalidInput, Locked
from formats.safe.locks import age
from formats.safe.locks.keys import P_256, Identity, PublicKey
from formats.safe.locks.steps import SALT_SIZE

_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]{0,30}(?:PUBLIC|PRIVATE) KEY)-----(.*?)-----END \1-----", re.DOTALL)
_SSH_PUBLIC = re.compile(r"((?:ssh|ecdsa|sk)-[\w@.-]{1,60})[ \t]+([A-Za-z0-9+/=]+)")
_SEVERAL = "holds several keys; give each in a file of its own"
_FIELD_PRIME = 2**255 - 19
_SCRYPT = 1 << 14, 15, 6
"""N, r and p, which take 30 MiB. The `openssl` command refuses a key that takes over 32."""


def load_identity(data: bytes, passphrase: bytes | Callable[[], bytes] | None = None) -> Identity:
    """Read a private key file's bytes. A callable is asked only if the key is encrypted."""
    label, pem = _pem_block(text := _text(data))
    if not label and (of_age := _only_key(age.IDENTITY.findall(text))):
        return Identity(x25519.X25519PrivateKey.from_private_bytes(age.raw_key(of_age)))
    if text.startswith(("age-encryption.org/", "-----BEGIN AGE ENCRYPTED FILE")):
        raise InvalidInput("age has encrypted this key; give it as <(age -d FILE)")
    if not label.endswith("PRIVATE KEY"):
        is_public = label or _SSH_PUBLIC.search(text) or age.RECIPIENT.search(text)
        raise InvalidInput("this is a public key; give the private one" if is_public else "not a private key")
    try:
        key = _parse_private(label, pem, None)
    except TypeError:  # how cryptography says that it wants a passphrase
        secret = passphrase() if callable(passphrase) else passphrase
        if not secret:
            raise Locked("the key is protected by a passphrase") from None
        try:
            key = _parse_private(label, pem, secret)
        except InvalidInput:
            raise Locked("wrong passphrase for this key") from None
    if isinstance(key, ed25519.Ed25519PrivateKey):  # the scalar of RFC 8032, section 5.1.5
        key = x25519.X25519PrivateKey.from_private_bytes(
            hashlib.sha512(key.private_bytes_raw()).digest()[:32]
        )
    if not isinstance(key, x25519.X25519PrivateKey | ec.EllipticCurvePrivateKey | mlkem.MLKEM768PrivateKey):
        raise InvalidInput(
            "this type of key cannot be used; SAFE takes X25519, Ed25519, P-256 and ML-KEM-768"
        )
    return Identity(key)


def load_public_key(data: bytes) -> PublicKey:
    """Read a public key file's bytes."""
    text = _text(data)
    label, pem = _pem_block(text)
    if label.endswith("PRIVATE KEY") or age.IDENTITY.search(text):
        raise InvalidInput("this is a private key; give the public one")
    line = (
        "" if label else _only_key([*map(" ".join, _SSH_PUBLIC.findall(text)), *age.RECIPIENT.findall(text)])
    )
    key: object
    try:
        if label == "X25519 PUBLIC KEY":
            key = x25519.X25519PublicKey.from_public_bytes(base64.b64decode(pem.split(b"-----")[2]))
        elif label:
            key = serialization.load_pem_public_key(pem)
        elif age.RECIPIENT.match(line):
            key = x25519.X25519PublicKey.from_public_bytes(age.raw_key(line))
        elif line and not line.startswith("sk-"):  # a security key never gives up its private half
            key = serialization.load_ssh_public_key(line.encode())
        else:
            raise InvalidInput("not a public key that SAFE can use")
        return PublicKey(_montgomery(key) if isinstance(key, ed25519.Ed25519PublicKey) else key)
    except InvalidInput:
        raise
    except (ValueError, UnsupportedAlgorithm):
        raise InvalidInput("the public key is damaged, or of an unknown type") from None


def protected_pem(identity: Identity, passphrase: bytes) -> bytes:
    """A private key as encrypted PKCS#8. `cryptography` would use PBKDF2, which is cheap on a GPU."""
    from Crypto.IO import PEM, PKCS8
    from Crypto.Util.asn1 import DerObjectId

    algorithm, key, _ = PKCS8.unwrap(PEM.decode(identity.pem().decode())[0])
    curve = ec.EllipticCurveOID.SECP256R1.dotted_string
    n, r, p = _SCRYPT
    encrypted = PKCS8.wrap(
        key,
        algorithm,
        passphrase,
        protection="scryptAndAES256-CBC",
        prot_params={"iteration_count": n, "block_size": r, "parallelization": p, "salt_size": SALT_SIZE},
        key_params=DerObjectId(curve) if identity.public.kem == P_256 else None,
    )
    return f"{PEM.encode(encrypted, 'ENCRYPTED PRIVATE KEY')}\n".encode()


def _only_key(found: list[str]) -> str:
    if len(found) > 1:
        raise InvalidInput(_SEVERAL)
    return "".join(found)


def _text(data: bytes) -> str:
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16", "replace")
    return data.decode("utf-8-sig", "replace").replace("\0", "")


def _pem_block(text: str) -> tuple[str, bytes]:
    """The label and the tidied text of the file's PEM key; an empty label if it has none."""
    blocks = list(_PEM.finditer(text))
    if len({block[1] for block in blocks}) < len(blocks):
        raise InvalidInput(_SEVERAL)
    if not blocks:
        return "", b""
    lines = [line.strip() for line in blocks[0][0].splitlines() if line.strip()]
    return blocks[0][1], "".join(
        f"{line}\n\n" if line.startswith("DEK-Info") else f"{line}\n" for line in lines
    ).encode()


def _parse_private(label: str, pem: bytes, passphrase: bytes | None) -> object:
    try:
        with warnings.catch_warnings(action="ignore"):
            if label == "OPENSSH PRIVATE KEY":
                return serialization.load_ssh_private_key(pem, passphrase)
            return serialization.load_pem_private_key(pem, passphrase)
    except (ValueError, UnsupportedAlgorithm):
        raise InvalidInput("the private key is damaged, or of an unknown type") from None


def _montgomery(key: ed25519.Ed25519PublicKey) -> x25519.X25519PublicKey:
    """The map of RFC 7748, section 4.1: u = (1 + y) / (1 - y)."""
    y = int.from_bytes(key.public_bytes_raw(), "little") % 2**255
    u = (1 + y) * pow(1 - y, -1, _FIELD_PRIME) % _FIELD_PRIME
    return x25519.X25519PublicKey.from_public_bytes(u.to_bytes(32, "little"))
