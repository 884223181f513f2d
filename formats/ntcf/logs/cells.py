"""A field's text in the form that is least work: whole numbers, each distinct value once, or as it is."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask
from formats.ntcf.logs.text import Text, as_mask, buffer_of, bytes_of, is_given, offsets_of

Cells: TypeAlias = pa.Array
"""Binary, a dictionary of binary, or the narrowest unsigned type. Each gives back the very same text."""

MAX_DIGITS = 19
SAMPLE_ROWS = 1024


def compact(cells: Cells) -> Cells:
    if cells.type != pa.binary() or cells.null_count == len(cells):
        return cells
    if (numbers := whole_numbers(cells)) is not None:
        return numbers.cast(pa.from_numpy_dtype(np.min_scalar_type(pc.max(numbers).as_py())), safe=False)
    return cells if len(cells[:SAMPLE_ROWS].unique()) > 0.95 * SAMPLE_ROWS else cells.dictionary_encode()


def whole_numbers(text: Text) -> Array | None:
    """The values as uint64, if each is plain digits with no leading zero."""
    data, offsets = bytes_of(text), offsets_of(text)
    if not len(data) or not bytes(data[:16]).isdigit() or data.min() < ord("0") or data.max() > ord("9"):
        return None
    lengths = np.diff(offsets)
    odd = (lengths == 0) | ((buffer_of(text).take(offsets[:-1], mode="clip") == ord("0")) & (lengths > 1))
    if lengths.max() > MAX_DIGITS or (odd.any() and (odd & is_given(text)).any()):
        return None
    return text.cast(pa.uint64())


def are_numbers(cells: Cells) -> bool:
    return bool(pa.types.is_integer(cells.type))


def as_text(cells: Cells) -> Text:
    if are_numbers(cells):
        return cells.cast(pa.string()).view(pa.binary())
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def entries_of(cells: Cells) -> tuple[Text, Array | None]:
    """The text to work on, and which of it each row has, unless that is one for each row."""
    return (cells.dictionary, cells.indices) if pa.types.is_dictionary(cells.type) else (as_text(cells), None)


def rows_with(entries: Mask, codes: Array | None) -> Mask:
    return entries if codes is None else as_mask(arrays.from_mask(entries).take(codes))
