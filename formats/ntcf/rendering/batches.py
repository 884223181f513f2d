"""Blocks of rows as Arrow record batches, in types that query engines take as they are."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import pyarrow as pa

from formats.ntcf import arrays, escaping, spelling
from formats.ntcf.filtering import readings
from formats.ntcf.schema import Type
from formats.ntcf.vector import Block, Vector, cuts

BATCH_SIZE = 64 << 20

_ARROW_TYPES = {
    Type.TIMESTAMP: pa.timestamp("ns", "UTC"),
    Type.IP: pa.string(),
    Type.UINT: pa.uint64(),
    Type.PORT: pa.uint64(),  # files hold ports above 65535
    Type.ENUM: pa.string(),
    Type.STRING: pa.string(),
    Type.BOOL: pa.bool_(),
}


def batch_reader(
    labels: Sequence[str],
    types: Sequence[Type],
    blocks: Iterable[Block],
    *,
    binary: bool = False,
    number_types: Sequence[pa.DataType | None] = (),
) -> pa.RecordBatchReader:
    """`number_types` has a type in the place of a total, and of text that is to be given as numbers."""
    arrow_types = (
        number_type or (pa.binary() if binary and type.is_text else _ARROW_TYPES[type])
        for type, number_type in zip_longest(types, number_types)
    )
    schema = pa.schema(zip(labels, arrow_types, strict=True))
    return pa.RecordBatchReader.from_batches(
        schema, _batches(schema, (with_numbers(block, number_types) for block in blocks))
    )


def with_numbers(block: Block, number_types: Sequence[pa.DataType | None]) -> Block:
    """Text columns as int64 or float64. Their type is then uint, since they are written out as those are."""
    return [
        _as_numbers(vector, type) if type and vector.type.is_text else vector
        for vector, type in zip_longest(block, number_types)
    ]


def _as_numbers(vector: Vector, type: pa.DataType) -> Vector:
    vector = vector.flat()  # an entry that no row uses may be any text, and so may that of a null
    entries = vector.entries
    if vector.present is not None:
        entries = arrays.compute("if_else", arrays.from_mask(vector.present), entries, arrays.scalar(b"0"))
    return Vector(Type.UINT, readings.as_numbers(entries, type), None, vector.present)


def _batches(schema: pa.Schema, blocks: Iterable[Block]) -> Iterator[pa.RecordBatch]:
    """Yield a batch for each block, or several if the block holds very much text."""
    for block in blocks:
        for rows in cuts(block, BATCH_SIZE):
            vectors = (vector.take(rows).trimmed(BATCH_SIZE // len(block)) for vector in block)
            yield pa.RecordBatch.from_arrays(list(map(_column, vectors, schema.types)), schema=schema)


def _column(vector: Vector, arrow_type: pa.DataType) -> pa.Array:
    entries = vector.entries
    if vector.type is Type.IP:
        entries = spelling.spelled(Type.IP, entries)
    elif arrow_type == pa.string():
        entries = escaping.as_utf8(entries)
    entries = arrays.cast(entries, arrow_type)
    values = entries if vector.codes is None else arrays.take(entries, vector.codes)
    if vector.present is None:
        return values
    return arrays.compute(
        "if_else", arrays.from_mask(vector.present), values, pa.nulls(len(values), arrow_type)
    )
