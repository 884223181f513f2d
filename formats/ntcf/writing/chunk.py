"""Chooses a chunk's encoding, compresses it and frames it (sections 6 and 8)."""

import lz4.block
import numpy as np
import zstandard
from xxhash import xxh64_intdigest

from formats.ntcf.layout import CHECKSUM, CHUNK_HAS_BITMAP, CHUNK_HEADER, LZ4_BLOCK, Codec, Encoding
from formats.ntcf.limits import MAX_RATIO
from formats.ntcf.writing.encodings import Candidate, candidates
from formats.ntcf.writing.packing import string, uvarint
from formats.ntcf.writing.settings import ZSTD_LEVEL, Settings
from formats.ntcf.writing.values import Values

MAX_HANDICAP = 3
"""An encoding this many times the size of the smallest is not worth compressing, to see if it overtakes."""
MARGIN = 0.98
"""A larger encoding is slower to read, so it has to win by this much."""
SEGMENTS_TO_TRIAL = 16
DRIFT = 0.1
SHORT_CHUNK = 4096
"""With so few rows, a trial costs little."""
MIN_MATCH = 6
"""zstd's quick levels take every match that they find, and in encoded columns a shorter one rarely pays."""
SMALLEST_ZSTD_BLOCK = 4


class ChunkEncoder:
    """Encodes the chunks of one column, segment after segment.

    The encoding that is smallest after compression is often not the smallest before, so several are tried.
    That is most of a writer's work, and the same one nearly always wins again. So it is used alone until its
    chunks change in size, or the next trial is due.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._winner = Encoding.PLAIN
        self._bytes_per_row = 0.0
        self._rows_to_trial = 0

    def encode(self, values: Values) -> bytes:
        rows = len(values)
        if SHORT_CHUNK < rows <= self._rows_to_trial:
            chunk = _framed(values, candidates(values, [self._winner])[0], self._settings)
            if abs(len(chunk) / rows - self._bytes_per_row) <= DRIFT * self._bytes_per_row:
                self._rows_to_trial -= rows
                return chunk
        smallest, *others = candidates(values)
        best, self._winner = _framed(values, smallest, self._settings), smallest.encoding
        for other in others:
            if self._settings.codec is not Codec.NONE and other.size <= MAX_HANDICAP * smallest.size:
                chunk = _framed(values, other, self._settings)
                if len(chunk) < MARGIN * len(best):
                    best, self._winner = chunk, other.encoding
        self._bytes_per_row, self._rows_to_trial = len(best) / rows, SEGMENTS_TO_TRIAL * rows
        return best


def _framed(values: Values, candidate: Candidate, settings: Settings) -> bytes:
    encoded = candidate.make()
    codec, stored = settings.codec, _compressed(encoded, settings)
    if len(stored) >= len(encoded):
        codec, stored = Codec.NONE, encoded
    bitmap = b"" if values.present.all() else string(np.packbits(values.present, bitorder="little").tobytes())
    head = CHUNK_HEADER.pack(values.kind, candidate.encoding, codec, CHUNK_HAS_BITMAP if bitmap else 0)
    lengths = map(uvarint, (len(values), len(encoded), len(stored)))
    return b"".join([head, *lengths, bitmap, CHECKSUM.pack(xxh64_intdigest(stored)), stored])


def _compressed(encoded: bytes, settings: Settings) -> bytes:
    if settings.codec is Codec.NONE:
        return encoded
    if settings.codec is Codec.LZ4:  # by its design, it cannot reach the ratio cap
        block: bytes = lz4.block.compress(encoded, mode="high_compression", compression=3, store_size=False)
        return bytes([LZ4_BLOCK]) + block
    tuning = {"min_match": MIN_MATCH} if settings.level <= ZSTD_LEVEL else {}
    parameters = zstandard.ZstdCompressionParameters.from_level(
        settings.level, source_size=len(encoded), **tuning
    )
    compressor = zstandard.ZstdCompressor(compression_params=parameters)
    stored = compressor.compress(encoded)
    # Readers refuse a higher ratio (section 14). Each block costs a few bytes, so smaller ones lower it.
    block_size = 8 * SMALLEST_ZSTD_BLOCK * MAX_RATIO
    while len(encoded) >= MAX_RATIO * len(stored):
        stored = _in_blocks(compressor, encoded, block_size)
        block_size //= 2
    return stored


def _in_blocks(compressor: zstandard.ZstdCompressor, encoded: bytes, block_size: int) -> bytes:
    frame = compressor.compressobj(len(encoded))
    blocks = [
        frame.compress(encoded[start : start + block_size]) + frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        for start in range(0, len(encoded), block_size)
    ]
    return b"".join(blocks) + frame.flush()
