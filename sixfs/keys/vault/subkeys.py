"""The keys that come from a vault's private key. docs/vault-format.md has the derivations."""

from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric import x25519
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, AESSIV

from formats.safe import Identity
from formats.safe.derive import SHA_256, derive, deriver, encode
from formats.safe.memory import pinned


class Subkeys:
    def __init__(self, key: Identity) -> None:
        hedge = derive(SHA_256, b"SAFE-HEDGE", [raw(key)], [b""])  # section 5.4.2.2
        halves = (derive(SHA_256, b"sixfs-names-1", [hedge], [half]) for half in (b"mac", b"ctr"))
        self.names = AESSIV(b"".join(halves))
        self.xattrs = AESGCM(derive(SHA_256, b"sixfs-xattrs-1", [hedge], [b""]))
        self._content = deriver(SHA_256, b"sixfs-content-1", hedge)

    def content_key(self, id: bytes, salt: bytes, *, of_long_name: bool = False) -> bytes:
        return pinned(self._content(encode(b"name" if of_long_name else b"file", id, salt)))


subkeys_of = lru_cache(maxsize=1024)(Subkeys)


def raw(key: Identity) -> bytes:
    assert isinstance(key.key, x25519.X25519PrivateKey)
    return key.key.private_bytes_raw()
