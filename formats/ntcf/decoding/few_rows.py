"""Decodes a handful of a chunk's rows in plain Python, which is done before numpy would have started.

It checks the same as `encodings`, and holds the GIL throughout, so that threads seldom have to pass it on.
"""

from collections.abc import Sequence

from formats.ntcf.cursor import Cursor
from formats.ntcf.decoding import encodings, packing
from formats.ntcf.layout import Encoding
from formats.ntcf.limits import MAX_VALUE_SIZE, check_limit

FEW = 24
SHORT_DICTIONARY = 64


def decode(
    encoding: Encoding, data: bytes, rows: int, picks: Sequence[int]
) -> list[int] | list[bytes] | None:
    """The values at `picks`, unless they depend on all the others."""
    cursor = Cursor(data, "the encoded data")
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
    if count > SHORT_DICTIONARY:
        steps = packing.read_varints(data, count)
        return [int(steps[: pick + 1].sum()) for pick in picks]
    cursor = Cursor(bytes(data), "the dictionary")
    few = [cursor.uvarint() for _ in range(count)]
    cursor.finish()
    return [sum(few[: pick + 1]) % (1 << 64) for pick in picks]


def _strings(data: bytes, count: int, picks: Sequence[int]) -> list[bytes] | None:
    if size := packing.common_length(data, count):
        return [data[pick * (size + 1) + 1 : (pick + 1) * (size + 1)] for pick in picks]
    if count > SHORT_DICTIONARY:
        return None
    cursor = Cursor(data, "the dictionary")
    strings = [
        cursor.take(check_limit(cursor.uvarint(), MAX_VALUE_SIZE, "bytes in a value")) for _ in range(count)
    ]
    cursor.finish()
    return [strings[pick] for pick in picks]
