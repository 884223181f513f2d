"""A chunk's Bloom filter and inverted index (section 9)."""

import math
from array import array
from itertools import pairwise

import numpy as np
from pyroaring import BitMap
from xxhash import xxh64_intdigest

from formats.ntcf import arrays
from formats.ntcf.arrays import Array
from formats.ntcf.layout import INDEX_HAS_BLOOM, INDEX_HAS_INVERTED, bloom_bits
from formats.ntcf.writing.packing import string, uvarint
from formats.ntcf.writing.values import Values

FALSE_POSITIVE_RATE = 0.01
BITS_PER_KEY = -math.log(FALSE_POSITIVE_RATE) / math.log(2) ** 2
MAX_PROBES = 32
MAX_INVERTED_KEYS = 1 << 16
"""The reference implementation refuses an inverted index with more."""


def encode_index(values: Values, *, inverted: bool) -> bytes:
    keys = values.keys
    if inverted and len(keys) <= MAX_INVERTED_KEYS:
        return (
            bytes([INDEX_HAS_BLOOM | INDEX_HAS_INVERTED]) + _bloom(keys) + _inverted(values, keys.to_pylist())
        )
    return bytes([INDEX_HAS_BLOOM]) + _bloom(keys)


def _bloom(keys: Array) -> bytes:
    count = max(1, len(keys))
    words = math.ceil(count * BITS_PER_KEY / 64)
    probes = min(MAX_PROBES, round(64 * words / count * math.log(2)))
    bits = np.zeros(64 * words, np.bool_)
    stored = keys.to_pylist() if keys.type == arrays.STRING else arrays.to_numpy(keys).view("V8").tolist()
    digests = np.fromiter(map(xxh64_intdigest, stored), np.uint64, len(keys))
    bits[bloom_bits(digests, probes, len(bits)).view(np.int64)] = True
    return bytes([probes]) + uvarint(words) + np.packbits(bits, bitorder="little").tobytes()


def _inverted(values: Values, keys: list[int | bytes]) -> bytes:
    present = np.flatnonzero(values.present)
    key_of_row = values.coding.ordinals[present] - values.coding.first_key
    rows = array("I", present[np.argsort(key_of_row, kind="stable")].astype(np.uint32).tobytes())
    ends = np.cumsum(np.bincount(key_of_row)).tolist()
    parts = [bytes([values.kind]), uvarint(len(keys))]
    for key, (start, end) in zip(keys, pairwise([0, *ends]), strict=True):
        parts += [string(key) if isinstance(key, bytes) else uvarint(key), string(_posting(rows[start:end]))]
    return b"".join(parts)


def _posting(rows: "array[int]") -> bytes:
    bitmap = BitMap(rows, optimize=False)
    plain = bitmap.serialize()
    return min(plain, bitmap.serialize(), key=len) if bitmap.run_optimize() else plain
