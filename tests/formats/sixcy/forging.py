"""Builds and takes apart archives byte by byte, from the specification and with no library code."""

import json
import struct
import zlib
from collections import namedtuple
from uuid import UUID

import zstandard
from blake3 import blake3

NONE = bytes(16)
ZSTD = UUID("b28a9d4f-5e3c-4a1b-8f2e-7c6d9b0e1a2f").bytes_le
LZ4 = UUID("3f7b2c8e-1a4d-4e9f-b6c3-5d8a2f7e0b1c").bytes_le
BROTLI = UUID("9c1e5f3a-7b2d-4c8e-a5f1-2e6b9d0c3a7f").bytes_le
LZMA = UUID("4a8f2e1c-9b3d-4f7a-c2e8-6d5b1a0f3c9e").bytes_le
DATA, INDEX, SOLID = range(3)
NO_FILE = 0xFFFFFFFF
HEADER = struct.Struct("<4sHHHH16sIQII32s")
Fields = namedtuple("Fields", "magic version size type flags codec file_id file_offset orig comp hash")


def with_crc(data):
    return data + struct.pack("<I", zlib.crc32(data))


def superblock(index_offset=0, index_size=0, *, version=3, flags=0, codecs=(), uuid=bytes(range(16))):
    fixed = struct.pack("<4sI16sIQQH", b".6cy", version, uuid, flags, index_offset, index_size, len(codecs))
    return with_crc(fixed + b"".join(codecs)).ljust(256, b"\0")


def block(data, payload=None, **changes):
    payload = data if payload is None else payload
    fields = Fields(b"KCLB", 1, 84, DATA, 0, NONE, 0, 0, len(data), len(payload), blake3(data).digest())
    fields = fields._replace(**changes)
    return with_crc(HEADER.pack(*fields)).ljust(fields.size, b"\xee") + payload


def index_block(text, **changes):
    return block(
        text, zstandard.compress(text), **{"type": INDEX, "codec": ZSTD, "file_id": NO_FILE} | changes
    )


def ref(data, offset, intra_offset=0, intra_length=0):
    return {
        "content_hash": list(blake3(data).digest()),
        "archive_offset": offset,
        "intra_offset": intra_offset,
        "intra_length": intra_length,
    }


class Forge:
    """An archive under construction."""

    def __init__(self):
        self.body = bytearray()
        self.records = []

    def block(self, data, payload=None, **changes):
        """Appends a block, and returns a ref to it."""
        offset = 256 + len(self.body)
        self.body += block(data, payload, **{"file_id": len(self.records)} | changes)
        return ref(data, offset)

    def record(self, name, refs=(), size=0, **changes):
        fields = {"id": len(self.records), "parent_id": 0, "name": name, "block_refs": list(refs)}
        self.records.append(fields | {"original_size": size, "compressed_size": 0, "metadata": {}} | changes)
        return self

    def file(self, name, data=b"", **changes):
        return self.record(name, [self.block(data)] if data else [], len(data), **changes)

    def document(self):
        hashes = b"".join(bytes(ref["content_hash"]) for r in self.records for ref in r["block_refs"])
        return {"records": self.records, "root_hash": list(blake3(hashes).digest())}

    def json(self):
        return json.dumps(self.document(), separators=(",", ":")).encode()

    def finish(self, index=None, **options):
        index = index or index_block(self.json())
        return superblock(256 + len(self.body), len(index) - 84, **options) + self.body + index


def one_block(data, payload=None, **changes):
    """An archive whose one member, `a`, is one block."""
    forge = Forge()
    return forge.record("a", [forge.block(data, payload, **changes)], changes.get("orig", len(data))).finish()


def blocks(archive):
    """(offset, header fields, payload) of each block, for as long as they follow each other."""
    offset = 256
    while archive[offset : offset + 4] == b"KCLB" and offset + 84 <= len(archive):
        fields = Fields(*HEADER.unpack_from(archive, offset))
        yield offset, fields, archive[offset + 84 : offset + 84 + fields.comp]
        offset += 84 + fields.comp


def offsets(archive):
    return [offset for offset, _, _ in blocks(archive)]


def index_json(archive):
    *_, (_, _, payload) = blocks(archive)
    return zstandard.ZstdDecompressor().decompressobj().decompress(payload)


def without_index(archive):
    return archive[: offsets(archive)[-1]]
