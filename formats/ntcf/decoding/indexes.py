"""A chunk's Bloom filter and inverted index (section 9). Neither has a checksum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pyroaring import BitMap, FrozenBitMap

from formats.errors import Damaged, Unsupported
from formats.ntcf.arrays import Mask, Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.footer import ChunkEntry
from formats.ntcf.layout import INDEX_HAS_BLOOM, INDEX_HAS_INVERTED, bloom_bits, bloom_bits_of
from formats.ntcf.limits import MAX_CHUNK_SIZE, check_limit
from formats.ntcf.schema import Kind
from formats.ntcf.vector import Value
from formats.source import Source

_LONGEST_HEAD = 12
_READ_AT_ONCE = 32 << 10
_DIGESTS_AT_ONCE = 1 << 14
_FEW_DIGESTS = 8


@dataclass(frozen=True, slots=True)
class Bloom:
    probes: int
    bits: bytes

    def may_hold_any(self, digests: Numbers) -> bool:
        if len(digests) > _FEW_DIGESTS or not self.bits:
            return bool(self.may_hold(digests).any())
        bits, count = self.bits, 8 * len(self.bits)
        places = (bloom_bits_of(digest, self.probes, count) for digest in digests.tolist())
        return any(all(bits[bit >> 3] >> (bit & 7) & 1 for bit in some) for some in places)

    def may_hold(self, digests: Numbers) -> Mask:
        held = np.ones(len(digests), np.bool_)
        octets = np.frombuffer(self.bits, np.uint8)
        for start in range(0, len(digests) if self.bits else 0, _DIGESTS_AT_ONCE):
            some = slice(start, start + _DIGESTS_AT_ONCE)
            bits = bloom_bits(digests[some], self.probes, 8 * len(self.bits))
            held[some] = (octets[bits >> 3] >> (bits & 7) & 1).all(axis=0)
        return held


class Index:
    """Reads the start of the blob, and any more only when that is asked for."""

    def __init__(self, source: Source, entry: ChunkEntry, kind: Kind, rows: int) -> None:
        self._kind = kind
        self._rows = rows
        self._non_null = entry.non_null
        self._end = entry.index_offset + check_limit(entry.index_length, MAX_CHUNK_SIZE, "bytes in an index")
        self._start, self._source = entry.index_offset, source
        self._first_bytes = source.read_at(self._start, min(entry.index_length, _READ_AT_ONCE))
        head = Cursor(self._first_bytes, "the index")
        self._flags = head.byte()
        if self._flags & ~(INDEX_HAS_BLOOM | INDEX_HAS_INVERTED):
            raise Unsupported(f"unknown index flags {self._flags:#04x}")
        self._probes, words = (head.byte(), head.uvarint()) if self._flags & INDEX_HAS_BLOOM else (0, 0)
        self._bloom_start = entry.index_offset + head.position
        self._bloom_end = self._bloom_start + 8 * words
        if self._bloom_end > self._end or (self._bloom_end < self._end) != self.is_inverted:
            raise Damaged("the index and the footer disagree on its length")

    @property
    def is_inverted(self) -> bool:
        return bool(self._flags & INDEX_HAS_INVERTED)

    def bloom(self) -> Bloom:
        """Return the Bloom filter. If the chunk has none, return one that may hold anything."""
        return Bloom(self._probes, self._read(self._bloom_start, self._bloom_end))

    def key_count(self) -> int:
        return self._read_key_count(self._cursor(self._bloom_end, _LONGEST_HEAD))

    def postings(self) -> Iterator[tuple[Value, FrozenBitMap]]:
        """Yield each key, as stored, with its rows. At the end, check that each non-null row had one key."""
        cursor = self._cursor(self._bloom_end, MAX_CHUNK_SIZE)
        read_key = cursor.uvarint if self._kind is Kind.INTEGER else cursor.string
        previous, seen = None, BitMap()
        for _ in range(self._read_key_count(cursor)):
            key = read_key()
            if previous is not None and key <= previous:  # type: ignore[operator]
                raise Damaged("the keys of the inverted index are out of order")
            previous = key
            bitmap = _bitmap(cursor.string(), self._rows)
            if seen.intersect(bitmap):
                raise Damaged("the inverted index has a row under two keys")
            seen |= bitmap
            yield key, bitmap
        cursor.finish()
        if len(seen) != self._non_null:
            raise Damaged("the inverted index and the footer disagree on the number of values")

    def _read_key_count(self, cursor: Cursor) -> int:
        if cursor.byte() != self._kind:
            raise Damaged("the inverted index has keys of the wrong kind")
        return cursor.uvarint()

    def _cursor(self, start: int, length: int) -> Cursor:
        return Cursor(self._read(start, min(start + length, self._end)), "the index")

    def _read(self, start: int, stop: int) -> bytes:
        if stop - self._start <= len(self._first_bytes):
            return self._first_bytes[start - self._start : stop - self._start]
        return self._source.read_at(start, stop - start)


def _bitmap(posting: bytes, rows: int) -> FrozenBitMap:
    try:
        bitmap = FrozenBitMap.deserialize(posting)
    except (ValueError, IndexError):
        raise Damaged("a posting list is not a Roaring bitmap") from None
    if bitmap and bitmap.max() >= rows:
        raise Damaged("a posting list names a row outside its segment")
    return bitmap


def rows_of(bitmap: FrozenBitMap) -> Numbers:
    return np.frombuffer(bitmap.to_array(), np.uint32)
