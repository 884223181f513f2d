"""Rows as plain Python values, into a table and out again."""

import io

import pyarrow as pa

from formats import ntcf
from formats.ntcf import Column, Schema, Type
from formats.source import BytesSource

ARROW_TYPES = {Type.TIMESTAMP: pa.int64(), Type.IP: pa.string(), Type.BOOL: pa.bool_()}


def schema_of(**types):
    return Schema(tuple(Column(name, Type[type.upper()], indexed=True) for name, type in types.items()))


def as_arrow(schema, columns):
    """From lists of values: nanoseconds for times, and `surrogateescape` strings for text."""
    arrays = {}
    for column in schema.columns:
        values = columns[column.name]
        if column.type.is_text:
            values = [None if text is None else text.encode(errors="surrogateescape") for text in values]
        type = pa.binary() if column.type.is_text else ARROW_TYPES.get(column.type, pa.uint64())
        arrays[column.name] = pa.array(values, type)
    return pa.table(arrays)


def written(schema, data, **options):
    stream = io.BytesIO()
    with ntcf.create(stream, schema, **options) as writer:
        writer.write(as_arrow(schema, data) if isinstance(data, dict) else data)
    return stream.getvalue()


def columns_of(file):
    """The inverse of `as_arrow`, for a table that passes verification."""
    with ntcf.open(BytesSource(file) if isinstance(file, bytes) else file) as table:
        table.verify()
        data = table.batches(binary=True).read_all()
    columns = {}
    for name, array in zip(data.column_names, data.columns, strict=True):
        values = (array.cast(pa.int64()) if pa.types.is_timestamp(array.type) else array).to_pylist()
        columns[name] = [v.decode(errors="surrogateescape") if isinstance(v, bytes) else v for v in values]
    return columns
