"""Encodes blocks on all cores and appends them in order (section 12.1)."""

from array import array
from typing import BinaryIO, NamedTuple

from blake3 import blake3

from formats.sixcy import header, superblock
from formats.sixcy.batches import Batches
from formats.sixcy.codecs import NONE, Codec
from formats.sixcy.encryption import NONCE_SIZE, TAG_SIZE, Cipher
from formats.sixcy.header import FLAG_ENCRYPTED, NO_FILE, SOLID, Header


class Block(NamedTuple):
    block_type: int
    data: bytes
    content_hash: bytes | None = None
    file_id: int = NO_FILE
    file_offset: int = 0


KEY_CHECK = Block(SOLID, b"")
"""An encrypted archive with no content gets this block, since only a block can show a passphrase wrong."""
KEY_CHECK_SIZE = header.SIZE + NONCE_SIZE + TAG_SIZE


class Encoder(NamedTuple):
    codec: Codec
    level: int
    cipher: Cipher | None

    def encode_all(self, blocks: list[Block]) -> list[tuple[Header, bytes]]:
        """Return the header and the payload of each. Any number of threads may call this at once."""
        payloads = self.codec.compress_each([block.data for block in blocks], self.level)
        return list(map(self._encode, blocks, payloads))

    def _encode(self, block: Block, payload: bytes) -> tuple[Header, bytes]:
        codec = self.codec
        if len(payload) >= len(block.data):
            codec, payload = NONE, block.data
        if self.cipher:
            payload = self.cipher.seal(payload)
        return Header(
            offset=0,
            header_size=header.SIZE,
            block_type=block.block_type,
            flags=FLAG_ENCRYPTED if self.cipher else 0,
            codec_uuid=codec.uuid,
            file_id=block.file_id,
            file_offset=block.file_offset,
            orig_size=len(block.data),
            comp_size=len(payload),
            content_hash=block.content_hash or blake3(block.data).digest(),
        ), payload


class BlockWriter:
    """A block is known by its number, since its offset depends on blocks that are still being encoded."""

    def __init__(self, stream: BinaryIO, encoder: Encoder) -> None:
        self._stream = stream
        self._encoder = encoder
        self._batches = Batches(self._encode_all, self._append)
        self.count = 0
        self.offsets = array("Q", [superblock.SIZE])
        """Where each written block starts, and then where the next will."""
        self.sizes = array("L")
        """The plaintext size of each written block."""
        self.codecs_used: set[bytes] = set()

    def add(self, block: Block) -> int:
        self._batches.add(block, len(block.data))
        self.count += 1
        return self.count - 1

    def stored_size(self, number: int) -> int:
        return self.offsets[number + 1] - self.offsets[number] - header.SIZE

    def finish(self) -> None:
        self._batches.finish()

    def close(self) -> None:
        self._batches.close()

    def _encode_all(self, blocks: list[Block]) -> tuple[list[Header], bytes]:
        """Return their headers, and the blocks as they are stored."""
        encoded = self._encoder.encode_all(blocks)
        stored = b"".join([part for fields, payload in encoded for part in (bytes(fields), payload)])
        return [fields for fields, _ in encoded], stored

    def _append(self, encoded: tuple[list[Header], bytes]) -> None:
        headers, stored = encoded
        self._stream.write(stored)
        for block_header in headers:
            self.offsets.append(self.offsets[-1] + header.SIZE + block_header.comp_size)
            self.sizes.append(block_header.orig_size)
            self.codecs_used.add(block_header.codec_uuid)
        self._stream.flush()
