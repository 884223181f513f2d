"""The numbers, addresses and lists in a text column, for which NTCF has no type of their own."""

import json
from decimal import Decimal
from enum import Enum

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.addresses import read_addresses
from formats.ntcf.arrays import Array, Mask, Numbers

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"

_PADDING = " \t"
_ITEM = r"""[ \t]*(?:"[^"'\\,\s]+(?: [^"'\\,\s]+)*"|'[^"'\\,\s]+'|[^\s"'\[\]{},]+)[ \t]*"""
_PLAIN_ARRAY = rf"^\[{_ITEM}(?:,{_ITEM})*\]$"
"""An array whose items are found by cutting at the commas and trimming the quotes."""


class Domain(Enum):
    NUMBERS = "a number"
    ADDRESSES = "an address"

    def readable(self, strings: Array) -> Mask:
        return are_numbers(strings) if self is Domain.NUMBERS else addresses(strings)[1]


def are_numbers(strings: Array) -> Mask:
    return arrays.matching(strings, f"^[{_PADDING}]*{NUMBER}[{_PADDING}]*$")


def are_whole(strings: Array) -> Mask:
    return arrays.matching(strings, f"^[{_PADDING}]*[-+]?[0-9]+[{_PADDING}]*$")


def bare_numbers(strings: Array) -> Array:
    """Without padding or a plus sign. Each of the strings must be a number."""
    return _trimmed(strings, _PADDING + "+")


def as_numbers(strings: Array, type: pa.DataType) -> Array:
    return arrays.cast(bare_numbers(strings).view(pa.large_string()), type)


class Decimals:
    """Compares strings that are numbers exactly: as doubles, and by their digits where those are equal."""

    def __init__(self, strings: Array) -> None:
        self._strings = strings
        self._doubles = arrays.to_numpy(as_numbers(strings, pa.float64()))

    def signs(self, bound: Decimal) -> Numbers:
        """-1, 0 or 1 for each number that is below, at or above `bound`."""
        double = float(bound)
        signs: Numbers = (self._doubles > double).view(np.int8) - (self._doubles < double).view(np.int8)
        if len(ties := np.flatnonzero(signs == 0)):
            tied = arrays.take(self._strings, ties).dictionary_encode()
            exact = [int(_decimal(text).compare(bound)) for text in tied.dictionary.to_pylist()]
            signs[ties] = np.array(exact)[arrays.to_numpy(tied.indices)]
        return signs

    def extremes(self) -> list[bytes]:
        """The least and the greatest, as they are spelled. There must be a number."""
        ends = (self._doubles == self._doubles.min()) | (self._doubles == self._doubles.max())
        return extremes_of(arrays.take(self._strings, np.flatnonzero(ends)).unique().to_pylist())


def extremes_of(numbers: list[bytes]) -> list[bytes]:
    ordered = sorted(numbers, key=lambda text: (_decimal(text), text))
    return ordered[:1] + ordered[-1:]


def addresses(strings: Array) -> tuple[Array, Mask]:
    """An `arrays.ADDRESS` for each string, and which of the strings are addresses."""
    octets, valid = read_addresses(_trimmed(strings, _PADDING))
    return arrays.from_numpy(octets, arrays.ADDRESS), valid


def items(strings: Array) -> tuple[Array, Numbers]:
    """The items of JSON arrays and of comma-separated lists, and for each the position of its string."""
    is_array, is_plain = arrays.matching(strings, r"(?s)^\[.*\]$"), arrays.matching(strings, _PLAIN_ARRAY)
    rows = np.flatnonzero(is_array & ~is_plain)
    lists = list(map(_json_items, arrays.take(strings, rows).to_pylist()))
    others, plain = np.flatnonzero(~is_array), np.flatnonzero(is_plain)
    unbracketed = arrays.compute("binary_slice", strings, options=arrays.kernels.SliceOptions(1, -1))
    found = [
        _cut(arrays.take(strings, others), others, _PADDING),
        _cut(arrays.take(unbracketed, plain), plain, _PADDING + "\"'"),
        (
            arrays.from_strings([item for some in lists for item in some]),
            rows.repeat(np.fromiter(map(len, lists), np.int64, len(lists))),
        ),
    ]
    return pa.concat_arrays([some for some, _ in found]), np.concatenate([owners for _, owners in found])


def _cut(strings: Array, rows: Numbers, padding: str) -> tuple[Array, Numbers]:
    lists = arrays.compute("split_pattern", strings, options=arrays.kernels.SplitPatternOptions(","))
    return _trimmed(lists.values, padding), rows.repeat(np.diff(arrays.to_numpy(lists.offsets)))


def _json_items(text: bytes) -> list[bytes]:
    """Items that are arrays or objects themselves are left out."""
    try:
        found = json.loads(
            text.decode(errors="surrogateescape"), strict=False, parse_int=str, parse_float=str
        )
        words = (str(item).lower() if isinstance(item, bool) else item for item in found)
        return [word.encode(errors="surrogateescape") for word in words if isinstance(word, str)]
    except (ValueError, RecursionError):
        return [item.strip(_PADDING.encode()) for item in text[1:-1].split(b",")]


def _trimmed(strings: Array, characters: str) -> Array:
    text = strings.view(pa.large_string())
    return arrays.compute("ascii_trim", text, options=arrays.kernels.TrimOptions(characters)).view(
        arrays.STRING
    )


def _decimal(text: bytes) -> Decimal:
    return Decimal(text.decode())
