"""The ten semantic encodings (section 7), as candidates whose size is known before they are made."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.decoding.packing import packed_size
from formats.ntcf.layout import Encoding
from formats.ntcf.schema import Kind
from formats.ntcf.writing import packing
from formats.ntcf.writing.values import Values

Plan = tuple[int, Callable[[], bytes]]
"""The size of an encoding, and how to make it."""


@dataclass(frozen=True)
class Candidate:
    encoding: Encoding
    size: int
    make: Callable[[], bytes]


def candidates(values: Values, among: Collection[Encoding] | None = None) -> list[Candidate]:
    """The encodings that are no larger than the baseline (section 3), or else that one. Smallest first."""
    baseline, *makers = (_FOR_INTEGERS if values.kind is Kind.INTEGER else _FOR_STRINGS).items()
    plain = Candidate(baseline[0], *baseline[1](values))
    found = [
        Candidate(encoding, *maker(values))
        for encoding, maker in makers
        if among is None or encoding in among
    ]
    found = [one for one in found if one.size <= plain.size]
    found = [plain, *found] if among is None or plain.encoding in among or not found else found
    return sorted(found, key=lambda one: one.size)


def _plain(values: Values) -> Plan:
    return values.numbers.nbytes, values.numbers.tobytes


def _bitpack(values: Values) -> Plan:
    numbers = values.numbers
    least = numbers.min()
    width = int(numbers.max() - least).bit_length()
    head = packing.uvarint(int(least)) + bytes([width])
    return len(head) + packed_size(len(numbers), width), lambda: head + packing.bits(numbers - least, width)


def _delta(values: Values) -> Plan:
    return _of_varints(packing.zigzag(np.diff(values.numbers)), packing.uvarint(int(values.numbers[0])))


def _delta_of_delta(values: Values) -> Plan:
    changes = np.diff(np.diff(values.numbers), prepend=np.uint64(0))
    return _of_varints(packing.zigzag(changes), packing.uvarint(int(values.numbers[0])))


def _rle(values: Values) -> Plan:
    starts, lengths = _runs(values.numbers)
    return _of_varints(np.stack([values.numbers.take(starts), lengths], axis=1).ravel())


def _dict_int(values: Values) -> Plan:
    gaps = np.diff(arrays.to_numpy(values.coding.dictionary), prepend=np.uint64(0))
    return _of_dictionary(values, packing.varints_size(gaps), lambda: packing.varints(gaps))


def _raw(values: Values) -> Plan:
    lengths = values.lengths()
    return int(lengths.sum()) + packing.varints_size(lengths), lambda: _joined(packing.prefixed(values.rows))


def _dict_bytes(values: Values) -> Plan:
    table = _joined(packing.prefixed(values.coding.dictionary))
    return _of_dictionary(values, len(table), lambda: table)


def _rle_bytes(values: Values) -> Plan:
    starts, lengths = _runs(values.coding.ordinals)
    sizes = values.lengths().take(starts)

    def make() -> bytes:
        repeated = packing.prefixed(
            arrays.take(values.coding.dictionary, values.coding.ordinals.take(starts))
        )
        return _joined(packing.side_by_side(repeated, packing.varint_array(lengths)))

    return int(sizes.sum()) + packing.varints_size(sizes) + packing.varints_size(lengths), make


# The baseline comes first.
_FOR_INTEGERS: dict[Encoding, Callable[[Values], Plan]] = {
    Encoding.PLAIN: _plain,
    Encoding.BITPACK: _bitpack,
    Encoding.VARINT: lambda values: _of_varints(values.numbers),
    Encoding.DELTA: _delta,
    Encoding.DELTA_OF_DELTA: _delta_of_delta,
    Encoding.RLE: _rle,
    Encoding.DICT_INT: _dict_int,
}
_FOR_STRINGS: dict[Encoding, Callable[[Values], Plan]] = {
    Encoding.RAW: _raw,
    Encoding.DICT_BYTES: _dict_bytes,
    Encoding.RLE_BYTES: _rle_bytes,
}


def _of_varints(numbers: Numbers, head: bytes = b"") -> Plan:
    return len(head) + packing.varints_size(numbers), lambda: head + packing.varints(numbers)


def _of_dictionary(values: Values, table_size: int, table: Callable[[], bytes]) -> Plan:
    count, ordinals = len(values.coding.dictionary), values.coding.ordinals
    head, width = packing.uvarint(count), (count - 1).bit_length()
    size = len(head) + table_size + 1 + packed_size(len(ordinals), width)
    return size, lambda: head + table() + bytes([width]) + packing.bits(ordinals, width)


def _runs(numbers: Numbers) -> tuple[Numbers, Numbers]:
    """Where each run of equal numbers starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1]]))
    return starts, np.diff(starts, append=len(numbers)).astype(np.uint64)


def _joined(strings: Array) -> bytes:
    return arrays.bytes_of(strings).tobytes()
