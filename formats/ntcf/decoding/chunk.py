"""One column of one segment: its framing, checksum and entropy layer (sections 6 and 8)."""

import threading
from itertools import compress
from typing import Any, NamedTuple, Self, cast

import lz4.block
import numpy as np
import pyarrow as pa
import zstandard
from xxhash import xxh64_intdigest

from formats.errors import Damaged, LimitExceeded, Unsupported
from formats.ntcf import arrays, limits
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.decoding import encodings, few_rows, packing
from formats.ntcf.footer import ChunkEntry
from formats.ntcf.layout import CHECKSUM, CHUNK_HAS_BITMAP, CHUNK_HEADER, LZ4_BLOCK, LZ4_RAW, Codec, Encoding
from formats.ntcf.limits import check_limit
from formats.ntcf.schema import IP_SIZE, Kind, Type
from formats.ntcf.vector import Value, Values, Vector

EARLIEST, LATEST = -(1 << 63), (1 << 63) - 1

_NO_ADDRESS = f"an address does not have {IP_SIZE} bytes"
_WRONG_LENGTH = "the chunk does not decompress to its declared length"
OUTSIDE_ZONE = "a value lies outside the chunk's zone map"
_ENCODINGS = {(int(encoding), int(encoding.kind)): encoding for encoding in Encoding}
_CODECS = list(Codec)


class _Zstd(threading.local):
    """To set a decompressor up takes as long as a small chunk does."""

    def __init__(self) -> None:
        self.decompress = zstandard.ZstdDecompressor().decompress


_zstd = _Zstd()


class Chunk(NamedTuple):
    encoding: Encoding
    codec: Codec
    size: int
    present: Mask | None
    stored: memoryview

    @classmethod
    def parse(cls, data: bytes, kind: Kind, rows: int, non_null: int) -> Self:
        """No checksum covers the header and the bitmap, so they are held against the footer."""
        cursor = Cursor(data, "the chunk")
        stored_kind, encoding, codec, flags = cursor.unpack(CHUNK_HEADER)
        if stored_kind != kind or cursor.uvarint() != rows:
            raise Damaged("the chunk and the footer disagree on its kind or its number of rows")
        if (encoding, stored_kind) not in _ENCODINGS:
            raise Unsupported(f"unknown encoding {encoding} for {kind.name.lower()} values")
        if codec >= len(_CODECS):
            raise Unsupported(f"unknown compression {codec}")
        if flags & ~CHUNK_HAS_BITMAP:
            raise Unsupported(f"unknown chunk flags {flags:#04x}")
        size = check_limit(cursor.uvarint(), limits.MAX_CHUNK_SIZE, "bytes in a decompressed chunk")
        stored_size = cursor.uvarint()
        if size > max(limits.RATIO_FREE_SIZE, limits.MAX_RATIO * stored_size):
            raise LimitExceeded(
                f"{stored_size:,} bytes expand to {size:,}, over the ratio limit of {limits.MAX_RATIO}:1"
            )
        present = _presence(cursor.string(), rows) if flags else None
        if (rows if present is None else np.count_nonzero(present)) != non_null:
            raise Damaged("the chunk and the footer disagree on the number of nulls")
        (checksum,) = cursor.unpack(CHECKSUM)
        stored = cursor.rest()
        if len(stored) != stored_size:
            raise Damaged("the chunk and the footer disagree on its length")
        if xxh64_intdigest(stored) != checksum:
            raise Damaged("the chunk fails its checksum")
        present = None if non_null == rows else present
        return cls(_ENCODINGS[encoding, stored_kind], _CODECS[codec], size, present, stored)

    def decompress(self) -> bytes:
        try:
            if self.codec is Codec.ZSTD:
                data = _unzstd(self.stored, self.size)
            else:
                data = _unlz4(self.stored, self.size) if self.codec is Codec.LZ4 else bytes(self.stored)
        except (zstandard.ZstdError, lz4.block.LZ4BlockError):
            raise Damaged(f"the {self.codec.name.lower()} data is corrupt, or longer than declared") from None
        if len(data) != self.size:
            raise Damaged(_WRONG_LENGTH)
        return data


def _presence(bitmap: bytes, rows: int) -> Mask:
    if len(bitmap) != (rows + 7) // 8:
        raise Damaged("the presence bitmap has the wrong length")
    return np.unpackbits(np.frombuffer(bitmap, np.uint8), count=rows, bitorder="little").view(np.bool_)


def _unzstd(stored: memoryview, size: int) -> bytes:
    # zstandard allocates what a frame declares, whatever `max_output_size` says.
    if zstandard.frame_content_size(stored) not in (size, -1):
        raise Damaged(_WRONG_LENGTH)
    return _zstd.decompress(stored, max_output_size=size + 1, allow_extra_data=False)


def _unlz4(stored: memoryview, size: int) -> bytes:
    if not stored or stored[0] not in (LZ4_RAW, LZ4_BLOCK):
        raise Damaged("the lz4 selector is neither 0 nor 1")
    if stored[0] == LZ4_RAW:
        return bytes(stored[1:])
    return cast(bytes, lz4.block.decompress(stored[1:], uncompressed_size=size))


def signed(time: int) -> int:
    return time - (1 << 64) if time > LATEST else time


def zone(type: Type, entry: ChunkEntry) -> tuple[Value, Value]:
    """Bounds on the values of a chunk that has any, in the order of their type."""
    if type is not Type.TIMESTAMP:
        return entry.minimum, entry.maximum
    # Zone maps order times unsigned, so one that spans 1970 bounds nothing.
    low, high = signed(cast(int, entry.minimum)), signed(cast(int, entry.maximum))
    return (low, high) if low <= high else (EARLIEST, LATEST)


def decode_chunk(
    data: bytes, type: Type, rows: int, entry: ChunkEntry, picks: Numbers | None = None
) -> Vector:
    """The whole column, or with `picks` the rows at those positions."""
    chunk = Chunk.parse(data, type.kind, rows, entry.non_null)
    return _as_vector(chunk, chunk.decompress(), type, rows, entry, picks)


def decode_values(data: bytes, type: Type, rows: int, entry: ChunkEntry, picks: Numbers) -> Values:
    """The rows at a few positions."""
    chunk = Chunk.parse(data, type.kind, rows, entry.non_null)
    encoded = chunk.decompress()
    values: list[Any] | None = few_rows.decode(chunk.encoding, encoded, rows, picks, _bounds(entry))
    if values is None:
        return _as_vector(chunk, encoded, type, rows, entry, picks).values_at()
    if type is Type.TIMESTAMP:
        values = list(map(signed, values))
    there = values
    if chunk.present is not None:
        present = chunk.present[picks].tolist()
        there, values = (
            list(compress(values, present)),
            [v if p else None for v, p in zip(values, present, strict=True)],
        )
    if type is Type.IP:
        if set(map(len, there)) - {IP_SIZE}:
            raise Damaged(_NO_ADDRESS)
    elif not type.is_text:
        low, high = _integer_zone(type, entry)
        if there and not low <= min(there) <= max(there) <= high:
            raise Damaged(OUTSIDE_ZONE)
    return values


def _bounds(entry: ChunkEntry) -> tuple[Value, ...]:
    return (entry.minimum, entry.maximum) if entry.non_null else ()


def _as_vector(
    chunk: Chunk, encoded: bytes, type: Type, rows: int, entry: ChunkEntry, picks: Numbers | None
) -> Vector:
    present = chunk.present if picks is None or chunk.present is None else chunk.present[picks]
    if type is Type.IP and chunk.encoding is Encoding.RAW and packing.common_length(encoded, rows) == IP_SIZE:
        octets = packing.of_one_length(encoded, rows, IP_SIZE)
        return Vector(type, arrays.from_numpy(octets, arrays.ADDRESS), picks, present)
    entries, codes = encodings.decode(chunk.encoding, encoded, rows, picks, _bounds(entry))
    vector = Vector(type, entries.view(pa.int64()) if type is Type.TIMESTAMP else entries, codes, present)
    if type is Type.IP:
        return Vector(type, _addresses(vector), codes, present)
    if type.is_text:
        _check_expansion(vector)
    else:
        _check_zone(vector, entry)
    return vector


def _addresses(vector: Vector) -> Array:
    """Return the addresses at a fixed width, with zeros in place of a null's placeholder."""
    lengths = arrays.lengths_of(vector.entries)
    octets = arrays.bytes_of(vector.entries)
    whole = lengths == IP_SIZE
    if whole.all():
        return arrays.from_numpy(octets.reshape(-1, IP_SIZE), arrays.ADDRESS)
    if vector.where(~whole).any():
        raise Damaged(_NO_ADDRESS)
    addresses = np.zeros((len(whole), IP_SIZE), np.uint8)
    addresses[whole] = octets[np.repeat(whole, lengths)].reshape(-1, IP_SIZE)
    return arrays.from_numpy(addresses, arrays.ADDRESS)


def _check_expansion(vector: Vector) -> None:
    lengths = arrays.lengths_of(vector.entries)
    if int(lengths.max(initial=0)) * len(vector) > limits.MAX_EXPANDED_SIZE:
        check_limit(int(vector.spread(lengths).sum()), limits.MAX_EXPANDED_SIZE, "bytes of text in a chunk")


def _integer_zone(type: Type, entry: ChunkEntry) -> tuple[int, int]:
    low, high = cast(tuple[int, int], zone(type, entry))
    if type is Type.BOOL and high > 1:
        raise Damaged("a bool is neither 0 nor 1")
    return low, high


def _check_zone(vector: Vector, entry: ChunkEntry) -> None:
    low, high = _integer_zone(vector.type, entry)
    numbers = arrays.to_numpy(vector.entries)
    outside = (numbers < low) | (numbers > high)
    if outside.any() and vector.where(outside).any():
        raise Damaged(OUTSIDE_ZONE)
