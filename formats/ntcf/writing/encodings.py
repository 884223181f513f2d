"""The ten semantic encodings (section 7), as candidates whose size is known before they are made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.decoding.packing import packed_size
from formats.ntcf.layout import Encoding
from formats.ntcf.schema import Kind
from formats.ntcf.writing import packing
from formats.ntcf.writing.values import Values


@dataclass(frozen=True)
class Candidate:
    encoding: Encoding
    size: int
    make: Callable[[], bytes]


def candidates(values: Values) -> list[Candidate]:
    """The baseline and every encoding that is no larger (section 3), smallest first."""
    found = list((_for_integers if values.kind is Kind.INTEGER else _for_strings)(values))
    return sorted((one for one in found if one.size <= found[0].size), key=lambda one: one.size)


def _for_integers(values: Values) -> Iterator[Candidate]:
    numbers, distinct = arrays.to_numpy(values.rows), arrays.to_numpy(values.dictionary)
    yield Candidate(Encoding.PLAIN, numbers.nbytes, numbers.tobytes)

    width = int(distinct[-1] - distinct[0]).bit_length()
    head = packing.uvarint(int(distinct[0])) + bytes([width])
    size = len(head) + packed_size(len(numbers), width)
    yield Candidate(Encoding.BITPACK, size, lambda: head + packing.bits(numbers - distinct[0], width))

    yield _of_varints(Encoding.VARINT, numbers)
    deltas = np.diff(numbers)
    yield _of_varints(Encoding.DELTA, np.concatenate([numbers[:1], packing.zigzag(deltas)]))
    changes = np.diff(deltas, prepend=np.uint64(0))
    yield _of_varints(Encoding.DELTA_OF_DELTA, np.concatenate([numbers[:1], packing.zigzag(changes)]))
    starts, lengths = _runs(values)
    yield _of_varints(Encoding.RLE, np.stack([numbers[starts], lengths], axis=1).ravel())
    gaps = np.diff(distinct, prepend=np.uint64(0))
    yield _of_dictionary(Encoding.DICT_INT, values, packing.varints_size(gaps), lambda: packing.varints(gaps))


def _for_strings(values: Values) -> Iterator[Candidate]:
    entries = packing.prefixed(values.dictionary)
    sizes = arrays.lengths_of(entries)
    size = int(sizes[values.ordinals].sum())
    yield Candidate(Encoding.RAW, size, lambda: _joined(arrays.take(entries, values.ordinals)))
    yield _of_dictionary(Encoding.DICT_BYTES, values, int(sizes.sum()), lambda: _joined(entries))

    starts, lengths = _runs(values)
    repeated = values.ordinals[starts]
    yield Candidate(
        Encoding.RLE_BYTES,
        int(sizes[repeated].sum()) + packing.varints_size(lengths),
        lambda: _joined(packing.side_by_side(arrays.take(entries, repeated), packing.varint_array(lengths))),
    )


def _of_varints(encoding: Encoding, numbers: Numbers) -> Candidate:
    return Candidate(encoding, packing.varints_size(numbers), lambda: packing.varints(numbers))


def _of_dictionary(
    encoding: Encoding, values: Values, table_size: int, table: Callable[[], bytes]
) -> Candidate:
    head = packing.uvarint(len(values.dictionary))
    width = (len(values.dictionary) - 1).bit_length()
    size = len(head) + table_size + 1 + packed_size(len(values.ordinals), width)
    return Candidate(
        encoding, size, lambda: head + table() + bytes([width]) + packing.bits(values.ordinals, width)
    )


def _runs(values: Values) -> tuple[Numbers, Numbers]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.diff(values.ordinals, prepend=-1))
    return starts, np.diff(starts, append=len(values.ordinals)).astype(np.uint64)


def _joined(strings: Array) -> bytes:
    return arrays.bytes_of(strings).tobytes()
