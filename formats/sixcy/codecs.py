"""The five codecs of section 7, with the framing that real archives have."""

import lzma
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from uuid import UUID

import zstandard

from formats.errors import Damaged

STEP = 8 << 20
"""The most bytes that are allocated at a time, since the size in a header may be a lie."""
LZ4_MAX_RATIO = 255
LZMA_MIN_DICTIONARY = 4096
LZMA_MAX_WRITTEN_DICTIONARY = 8 << 20

Plaintext = bytes | bytearray


@dataclass(frozen=True)
class Codec:
    name: str
    uuid: bytes
    compress: Callable[[bytes, int], bytes]
    pieces: Callable[[bytes, int], Iterable[bytes]]
    """Decodes a payload that should give this many bytes, a bounded piece at a time."""
    levels: range | None = None
    """None if the codec takes any level."""
    default_level: int = 3

    def compress_each(self, blocks: list[bytes], level: int) -> list[bytes]:
        if self is ZSTD and len(blocks) > 1 and "multi_compress_to_buffer" in zstandard.backend_features:
            # One call takes the GIL back once, where waiting for it costs more than a small block does.
            payloads = _zstd_compressor(level).multi_compress_to_buffer(list(blocks))
            return [payloads[number].tobytes() for number in range(len(blocks))]
        return [self.compress(block, level) for block in blocks]

    def decompress(self, payload: bytes, size: int) -> Plaintext:
        """Decode a payload, which must give exactly `size` bytes."""
        data: Plaintext = b""
        if self is ZSTD and (whole := _one_zstd_frame(payload, size)) is not None:
            return whole
        for piece in self.pieces(payload, size):
            if len(data) + len(piece) > size:
                raise Damaged(f"it unpacks to more than the {size} bytes that it declares")
            if not data:
                data = piece
            elif piece:
                data = data if isinstance(data, bytearray) else bytearray(data)
                data += piece
        if len(data) < size:
            raise Damaged(f"it unpacks to {len(data)} bytes, not the {size} that it declares")
        return data


def uuid_text(uuid: bytes) -> str:
    return str(UUID(bytes_le=uuid))


class _ZstdContexts(threading.local):
    """A context serves one thread, and costs more to make than a small block does to decode."""

    def __init__(self) -> None:
        self.decompressor = zstandard.ZstdDecompressor()
        self.compressors: dict[int, zstandard.ZstdCompressor] = {}


_zstd = _ZstdContexts()


def _zstd_compressor(level: int) -> zstandard.ZstdCompressor:
    if level not in _zstd.compressors:
        _zstd.compressors[level] = zstandard.ZstdCompressor(level)
    return _zstd.compressors[level]


def _zstd_compress(data: bytes, level: int) -> bytes:
    return _zstd_compressor(level).compress(data)


def _one_zstd_frame(payload: bytes, size: int) -> bytes | None:
    """A frame that states the right size is decoded straight into its place, with no window to copy from."""
    try:
        if 0 < size <= STEP and zstandard.frame_content_size(payload) == size:
            return _zstd.decompressor.decompress(payload, allow_extra_data=False)
    except zstandard.ZstdError:  # several frames, or damage, which the stream will tell
        pass
    return None


def _zstd_pieces(payload: bytes, size: int) -> Iterator[bytes]:
    stream = _zstd.decompressor.stream_reader(payload, read_across_frames=True)
    try:
        while piece := stream.read(min(max(size, 1), STEP)):
            size -= len(piece)
            yield piece
    except zstandard.ZstdError as error:
        raise Damaged(str(error)) from None


def _lz4_compress(data: bytes, level: int) -> bytes:
    import lz4.block

    return bytes(lz4.block.compress(data, store_size=True))


def _lz4_pieces(payload: bytes, size: int) -> Iterator[bytes]:
    import lz4.block

    if payload[:4] != size.to_bytes(4, "little") or size > LZ4_MAX_RATIO * len(payload):
        raise Damaged(f"its LZ4 data does not hold the {size} bytes that it declares")
    try:
        yield lz4.block.decompress(payload)
    except (lz4.block.LZ4BlockError, ValueError):
        raise Damaged("its LZ4 data is corrupt") from None


def _brotli_compress(data: bytes, level: int) -> bytes:
    import brotli

    return bytes(brotli.compress(data, quality=level))


def _brotli_pieces(payload: bytes, size: int) -> Iterator[bytes]:
    import brotli

    decoder = brotli.Decompressor()
    try:
        while piece := decoder.process(payload, output_buffer_limit=min(size + 1, STEP)):
            payload = b""
            yield piece
    except brotli.error:
        raise Damaged("its Brotli data is corrupt") from None


def _lzma_dictionary(wanted: int, size: int) -> int:
    """Cut the dictionary down to the block's size, since no match can reach back further than that."""
    return max(min(wanted, size), LZMA_MIN_DICTIONARY)


def _lzma_compress(data: bytes, level: int) -> bytes:
    dictionary = _lzma_dictionary(LZMA_MAX_WRITTEN_DICTIONARY, len(data))
    filters = [{"id": lzma.FILTER_LZMA1, "preset": level, "dict_size": dictionary}]
    return lzma.compress(data, lzma.FORMAT_ALONE, filters=filters)


def _lzma_pieces(payload: bytes, size: int) -> Iterator[bytes]:
    dictionary = _lzma_dictionary(int.from_bytes(payload[1:5], "little"), size)
    payload = payload[:1] + dictionary.to_bytes(4, "little") + payload[5:]
    decoder = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
    try:
        while not decoder.eof and (piece := decoder.decompress(payload, min(size + 1, STEP))):
            payload = b""
            yield piece
    except lzma.LZMAError:
        raise Damaged("its LZMA data is corrupt") from None


def _uuid(text: str) -> bytes:
    return UUID(text).bytes_le


NONE = Codec("none", bytes(16), lambda data, level: data, lambda payload, size: [payload])
ZSTD = Codec(
    "zstd", _uuid("b28a9d4f-5e3c-4a1b-8f2e-7c6d9b0e1a2f"), _zstd_compress, _zstd_pieces, range(1, 20)
)
LZ4 = Codec("lz4", _uuid("3f7b2c8e-1a4d-4e9f-b6c3-5d8a2f7e0b1c"), _lz4_compress, _lz4_pieces)
BROTLI = Codec(
    "brotli", _uuid("9c1e5f3a-7b2d-4c8e-a5f1-2e6b9d0c3a7f"), _brotli_compress, _brotli_pieces, range(12)
)
LZMA = Codec(
    "lzma", _uuid("4a8f2e1c-9b3d-4f7a-c2e8-6d5b1a0f3c9e"), _lzma_compress, _lzma_pieces, range(10), 6
)
BUILT_IN = (ZSTD, LZ4, BROTLI, LZMA, NONE)
