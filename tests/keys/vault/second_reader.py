"""Reads a vault with hidden names as docs/vault-format.md says, with none of sixfs's vault code.

The library stands in for any SAFE program, and nothing else of it is used.
"""

import base64
import hmac
import json
import os
import re

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, AESSIV

from formats import safe


def encode(*elements):
    return b"".join(len(one).to_bytes(2) + one for one in elements)


def derive(label, ikm, info):
    extracted = hmac.digest(b"SAFE-v1", encode(b"SAFE-v1", label, *ikm), "sha256")
    return hmac.digest(extracted, encode(b"SAFE-v1", label, *info, (32).to_bytes(2)) + b"\1", "sha256")


def decrypted(path, keyring):
    with safe.open(path, keyring=keyring) as reader:
        return reader.read_at(0, reader.size), reader


class Reader:
    def __init__(self, vault, passphrase):
        pair, _ = decrypted(*vault.glob(".sixfs-vault/*.passphrase"), safe.Keyring([passphrase]))
        content, _ = decrypted(
            *vault.glob(".sixfs-vault/*.safe"), safe.Keyring((), [safe.load_identity(pair)])
        )
        fields, key = (
            json.loads(content.partition(b"-----END PRIVATE KEY-----")[2]),
            safe.load_identity(content),
        )
        assert (fields["format"], fields["names"]) == (2, 1)
        self.keyring = safe.Keyring((), [key], [key.public])
        self.hedge = derive(b"SAFE-HEDGE", [key.key.private_bytes_raw()], [b""])
        self.names = AESSIV(
            b"".join(derive(b"sixfs-names-1", [self.hedge], [half]) for half in (b"mac", b"ctr"))
        )

    def label(self, stored):
        run = re.match("[a-z2-7]*", stored.lower())[0]
        for length in (length for length in (77, 103, 128, 154, 180, 205) if length <= len(run)):
            try:
                return self.names.decrypt(base64.b32decode(run[:length].upper() + "=" * (-length % 8)), None)
            except InvalidTag:
                continue

    def content(self, path, id, use=b"file"):
        text, reader = decrypted(path, self.keyring)
        assert reader.keys.envelope.cek == derive(
            b"sixfs-content-1", [self.hedge], [use, id, reader.keys.salt]
        )
        return text

    def xattrs(self, path):
        cipher = AESGCM(derive(b"sixfs-xattrs-1", [self.hedge], [b""]))
        values = (os.getxattr(path, name) for name in os.listxattr(path) if name.startswith("user.sixfs.x."))
        return dict(cipher.decrypt(value[:12], value[12:], None).split(b"\0", 1) for value in values)

    def tree(self, folder, folder_id=bytes(8)):
        """By name: a file's content and attributes, a symlink's target, or a folder's tree."""
        entries = {}
        for path in folder.iterdir():
            if not (label := self.label(path.name)) or (kind := label[0] % 128) == 5:
                continue
            id, name = label[1:9], label[17:].rstrip(b"\0")
            assert label[9:17] == folder_id
            if label[0] >= 128:
                token = base64.b32encode(self.names.encrypt(bytes([128 + 5]) + label[1:], None)).decode()
                name = self.content(folder / f"{token.rstrip('=').lower()}.safe", id, b"name").rstrip(b"/")
                assert blake3(name).digest()[:15] == label[17:]
            if kind == 4:
                entries[name] = self.tree(path, id)
                continue
            text = self.content(path, id)
            if kind == 1 and len(text) <= 512 << 10:
                assert path.stat().st_size == len(text) + 518 + 28 * max(1, -(-len(text) // 65536))
            entries[name] = text if kind == 3 else (text, self.xattrs(path))
        return entries
