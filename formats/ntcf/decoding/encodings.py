"""The ten semantic encodings (section 7). Dictionaries and runs are not expanded."""

from collections.abc import Sequence

import numpy as np

from formats.errors import Damaged
from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.cursor import Cursor
from formats.ntcf.decoding import packing
from formats.ntcf.layout import Encoding
from formats.ntcf.limits import MAX_SEGMENT_ROWS, MAX_VALUE_SIZE, check_limit
from formats.ntcf.vector import Value

Decoded = tuple[Array, Numbers | None]
"""Entries (unsigned integers or strings), and the entry of each row, unless each row has its own."""

_VARINT_RUNS = frozenset({Encoding.VARINT, Encoding.DELTA, Encoding.DELTA_OF_DELTA})
"""These encodings all store one varint a row, so the bytes of one are valid as any of the others."""


def decode(
    encoding: Encoding, data: bytes, rows: int, picks: Numbers | None, bounds: Sequence[Value]
) -> Decoded:
    """All `rows` values, or with `picks` only the rows at those positions. `bounds` is the zone map."""
    cursor = Cursor(data, "the encoded data")
    match encoding:
        case Encoding.DICT_INT | Encoding.DICT_BYTES:
            return _dictionary(encoding, cursor, rows, picks)
        case Encoding.RLE:
            return _integer_runs(cursor.rest(), rows, picks)
        case Encoding.RLE_BYTES:
            return _string_runs(cursor, rows, picks)
        case Encoding.RAW:
            return packing.read_strings(cursor.rest(), rows), picks
        case Encoding.PLAIN:
            if len(data) != 8 * rows:
                raise Damaged(packing.MISCOUNTED)
            numbers = _picked(np.frombuffer(data, "<u8"), picks)
        case Encoding.VARINT if picks is not None:
            numbers = packing.read_varints(cursor.rest(), rows, picks)
        case Encoding.VARINT | Encoding.DELTA | Encoding.DELTA_OF_DELTA:
            numbers = _picked(unmistaken(encoding, data, rows, bounds), picks)
        case Encoding.BITPACK:
            return _frame_of_reference(cursor, rows, picks)
    return arrays.from_numpy(numbers), None


def _picked(numbers: Numbers, picks: Numbers | None) -> Numbers:
    return numbers if picks is None else numbers[picks]


def unmistaken(encoding: Encoding, data: bytes, rows: int, bounds: Sequence[Value]) -> Numbers:
    """No checksum covers the encodingID, so the zone map must tell which of the look-alikes is meant."""

    def fits(numbers: Numbers) -> bool:
        ends = numbers[:1].tolist() + numbers[-1:].tolist()  # where a column of times has its bounds
        return all(bound in ends or bound in numbers for bound in bounds)

    numbers = _varint_run(encoding, data, rows)
    alternatives = (_varint_run(other, data, rows) for other in _VARINT_RUNS - {encoding})
    if not fits(numbers) and any(map(fits, alternatives)):
        raise Damaged("the zone map fits another encoding than the one that the chunk names")
    return numbers


def _varint_run(encoding: Encoding, data: bytes, rows: int) -> Numbers:
    numbers = packing.read_varints(memoryview(data), rows)
    if encoding is Encoding.VARINT:
        return numbers
    steps = numbers[1:]
    signs = steps & 1
    np.negative(signs, out=signs)
    steps >>= 1
    steps ^= signs
    if encoding is Encoding.DELTA_OF_DELTA:
        np.cumsum(steps, out=steps)
    return np.cumsum(numbers, out=numbers)


def _frame_of_reference(cursor: Cursor, rows: int, picks: Numbers | None) -> Decoded:
    """A narrow range is kept as a dictionary of all the numbers in it."""
    least, width = np.uint64(cursor.uvarint()), cursor.byte()
    offsets = packing.read_bits(cursor.rest(), rows, width, picks)
    if 1 << width > len(offsets) // 2:
        return arrays.from_numpy(offsets + least), None
    return arrays.from_numpy(np.arange(int(offsets.max()) + 1, dtype=np.uint64) + least), offsets


def dictionary_parts(cursor: Cursor, rows: int) -> tuple[int, memoryview, int, memoryview]:
    """The number of entries and their bytes, and the width of the ordinals and their bytes."""
    count = check_limit(cursor.uvarint(), MAX_SEGMENT_ROWS, "entries in a dictionary")
    width = max(count - 1, 0).bit_length()
    data = cursor.rest()
    split = len(data) - packing.packed_size(rows, width) - 1
    if split < count or data[split] != width:
        raise Damaged("the dictionary does not fit its ordinals")
    return count, data[:split], width, data[split + 1 :]


def check_ordinal(greatest: int, count: int) -> None:
    if greatest >= count:
        raise Damaged("an ordinal lies outside the dictionary")


def _dictionary(encoding: Encoding, cursor: Cursor, rows: int, picks: Numbers | None) -> Decoded:
    count, data, width, ordinals = dictionary_parts(cursor, rows)
    if encoding is Encoding.DICT_INT:
        entries = arrays.from_numpy(np.cumsum(packing.read_varints(data, count)))
    else:
        entries = packing.read_strings(data, count)
    codes = packing.read_bits(ordinals, rows, width, picks)
    if len(codes):
        check_ordinal(int(codes.max()), count)
    return entries, codes


def _integer_runs(data: memoryview, rows: int, picks: Numbers | None) -> Decoded:
    runs = min(packing.count_varints(data) // 2, rows)
    pairs = packing.read_varints(data, 2 * runs)
    return arrays.from_numpy(pairs[0::2]), _run_codes(pairs[1::2], rows, picks)


def _string_runs(cursor: Cursor, rows: int, picks: Numbers | None) -> Decoded:
    strings: list[bytes] = []
    lengths = []
    while cursor.position < len(cursor.data) and len(strings) < rows:
        strings.append(cursor.take(check_limit(cursor.uvarint(), MAX_VALUE_SIZE, "bytes in a value")))
        lengths.append(cursor.uvarint())
    cursor.finish()
    return arrays.from_strings(strings), _run_codes(np.array(lengths, np.uint64), rows, picks)


def _run_codes(lengths: Numbers, rows: int, picks: Numbers | None) -> Numbers:
    if lengths.max(initial=0) > rows or lengths.sum() != rows:
        raise Damaged("the run lengths do not add up to the number of rows")
    runs = np.arange(len(lengths), dtype=np.min_scalar_type(len(lengths)))
    return _picked(np.repeat(runs, lengths.astype(np.int64)), picks)
