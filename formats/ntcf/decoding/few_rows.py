"""Decodes a handful of a chunk's rows in plain Python, which is done before numpy would have started.

It checks the same as `encodings`, and holds the GIL throughout, so that threads seldom have to pass it on.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import cast

from formats.ntcf.arrays import Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.decoding import encodings, packing
from formats.ntcf.layout import Encoding
from formats.ntcf.vector import Value

FEW = 24
SHORT_DICTIONARY = 256
"""In bytes. The last few are kept, since one segment after another has the same ports or protocols."""


def decode(
    encoding: Encoding, data: bytes, rows: int, positions: Numbers, bounds: Sequence[Value]
) -> list[int] | list[bytes] | None:
    """The values at these positions, unless the way for many rows is as quick."""
    cursor, picks = Cursor(data, "the encoded data"), positions.tolist()
    match encoding:
        case Encoding.DICT_INT | Encoding.DICT_BYTES:
            count, entries, width, ordinals = encodings.dictionary_parts(cursor, rows)
            codes = _bits(ordinals, rows, width, picks)
            encodings.check_ordinal(max(codes), count)
            if encoding is Encoding.DICT_BYTES:
                return _strings(bytes(entries), count, codes)
            return _sums(entries, count, codes)
        case Encoding.RAW:
            return _strings(data, rows, picks)
        case Encoding.VARINT:
            starts = packing.varint_starts(cursor.rest(), rows)
            return [Cursor(data, "the encoded data", int(starts[pick])).uvarint() for pick in picks]
        case Encoding.DELTA | Encoding.DELTA_OF_DELTA:
            return cast(list[int], encodings.unmistaken(encoding, data, rows, bounds)[positions].tolist())
        case Encoding.BITPACK:
            least, width = cursor.uvarint(), cursor.byte()
            return [(least + offset) % (1 << 64) for offset in _bits(cursor.rest(), rows, width, picks)]
    return None


def _bits(data: memoryview, count: int, width: int, picks: Sequence[int]) -> list[int]:
    packing.check_bits(data, count, width)
    places, mask = (divmod(pick * width, 8) for pick in picks), (1 << width) - 1
    return [int.from_bytes(data[start : start + 9], "little") >> shift & mask for start, shift in places]


def _sums(data: memoryview, count: int, picks: Sequence[int]) -> list[int]:
    """A dictionary of integers holds the difference between each and the one before."""
    if len(data) > SHORT_DICTIONARY:
        steps = packing.read_varints(data, count)
        return [int(steps[: pick + 1].sum()) for pick in picks]
    entries = _short_integers(bytes(data), count)
    return [entries[pick] for pick in picks]


@lru_cache(64)
def _short_integers(data: bytes, count: int) -> list[int]:
    cursor = Cursor(data, "the dictionary")
    entries = [total % (1 << 64) for total in accumulate([cursor.uvarint() for _ in range(count)])]
    cursor.finish()
    return entries


def _strings(data: bytes, count: int, picks: Sequence[int]) -> list[bytes] | None:
    if len(data) <= SHORT_DICTIONARY:
        strings = _short_strings(data, count)
        return [strings[pick] for pick in picks]
    if size := packing.common_length(data, count):
        return [data[pick * (size + 1) + 1 : (pick + 1) * (size + 1)] for pick in picks]
    return None


@lru_cache(64)
def _short_strings(data: bytes, count: int) -> list[bytes]:
    cursor = Cursor(data, "the dictionary")
    strings = [cursor.string() for _ in range(count)]
    cursor.finish()
    return strings
