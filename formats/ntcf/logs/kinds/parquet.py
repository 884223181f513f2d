"""Parquet. Its values become the text that a JSON log would have, and get their types as that does."""

import json
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from formats.ntcf.arrays import Array
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs.fields import MAX_CELLS, Fields, Hint, distinct
from formats.ntcf.logs.report import LogError
from formats.ntcf.logs.text import Text
from formats.ntcf.schema import Type
from formats.source import Progress

KIND = "Parquet"
BATCH_ROWS = 1 << 15
BATCH_SIZE = 16 << 20
"""Of the decoded values. A file tells only their encoded size, which may be a millionth of that."""
STEP_ROWS = 256
"""A batch is filled in steps of at most this many rows. Shorter steps would cost more than the decoding."""

_STREAMED = {"buffer_size": 1 << 20, "pre_buffer": False}


def read(log: str, stream: BinaryIO, progress: Progress) -> Iterator[Fields]:
    """A row's number stands for its line."""
    try:
        file = pq.ParquetFile(stream, **_STREAMED)
        if (width := file.metadata.num_columns) > MAX_COLUMNS:
            raise LogError(log, f"has more fields than the limit of {MAX_COLUMNS} columns")
        schema = pa.schema(map(_decoded, file.schema_arrow))
        yield _fields(log, pa.RecordBatch.from_pylist([], schema), 1)
        first, has_dictionaries = 1, schema != file.schema_arrow
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            step = max(1, min(STEP_ROWS, BATCH_SIZE // 8 // _row_size(stream, file, number)))
            steps = file.iter_batches(step, [number], use_threads=False)
            steps = (one.cast(schema) for one in steps) if has_dictionaries else steps
            for batch in _filled(steps, min(BATCH_ROWS, MAX_CELLS // max(1, width)) - step):
                yield _fields(log, batch, first)
                first += len(batch)
                yield Fields(log, np.empty(0, np.int64))
            progress(sum(group.column(place).total_compressed_size for place in range(width)))
    except (pa.ArrowException, OverflowError, UnicodeDecodeError) as error:
        raise LogError(log, f"cannot be read as Parquet: {error}") from None


def _row_size(stream: BinaryIO, file: pq.ParquetFile, number: int) -> int:
    """Estimate the size of a row group's large rows: its first, with the longest value of each dictionary."""
    group = file.metadata.row_group(number)
    coded = [
        place
        for place, chunk in enumerate(map(group.column, range(group.num_columns)))
        if chunk.has_dictionary_page
        and not file.schema.column(place).max_repetition_level
        and not any(encoding.startswith("DELTA") for encoding in chunk.encodings)
    ]
    probe = pq.ParquetFile(stream, metadata=file.metadata, read_dictionary=coded, **_STREAMED)
    rows = islice(probe.iter_batches(1, [number], use_threads=False), 1)
    size = sum(_size(column) for row in rows for column in row.columns)
    return max(1, size, int(group.total_byte_size) // max(1, group.num_rows))


def _size(row: Array) -> int:
    if pa.types.is_struct(row.type):
        return sum(map(_size, row.flatten()))
    if pa.types.is_dictionary(row.type):
        return int(pc.max(pc.binary_length(row.dictionary)).as_py() or 0)
    return int(row.get_total_buffer_size())


def _filled(steps: Iterator[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Join the steps, until they are over this many rows or `BATCH_SIZE`."""
    for first in steps:
        parts, size = [], 0
        for part in chain([first], steps):
            parts.append(part)
            size += part.get_total_buffer_size()
            if len(parts) * len(first) > rows or size >= BATCH_SIZE:
                break
        parts = [pa.concat_batches(parts)]  # which frees the steps
        yield parts.pop()


def _decoded(field: pa.Field) -> pa.Field:
    """Return the field with no dictionary in its type, at any depth."""
    type, inner = field.type, [_decoded(field.type.field(place)) for place in range(field.type.num_fields)]
    if pa.types.is_dictionary(type):
        return field.with_type(type.value_type)
    if inner == [type.field(place) for place in range(type.num_fields)]:
        return field
    if pa.types.is_map(type):
        return field.with_type(pa.map_(*inner[0].type))
    return field.with_type(pa.struct(inner) if pa.types.is_struct(type) else pa.large_list(*inner))


def _fields(log: str, batch: pa.RecordBatch, first: int) -> Fields:
    leaves = [leaf for pair in zip(batch.schema.names, batch.columns, strict=True) for leaf in _leaves(*pair)]
    columns = dict(zip(distinct([name for name, _ in leaves]), (column for _, column in leaves), strict=True))
    hints = {name: Hint(Type.TIMESTAMP) for name, column in columns.items() if _is_time(column.type)}
    return Fields(
        log,
        np.arange(first, first + len(batch)),
        {name: _text(column) for name, column in columns.items()},
        hints,
    )


def _leaves(name: str, column: Array) -> Iterator[tuple[str, Array]]:
    if not pa.types.is_struct(column.type):
        yield name, column
        return
    for field, child in zip(column.type, column.flatten(), strict=True):
        yield from _leaves(f"{name}.{field.name}", child)


def _is_time(type: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(type) or pa.types.is_date(type))


def _text(column: Array) -> Text:
    type = column.type
    if pa.types.is_nested(type) or isinstance(type, pa.UuidType):
        return pa.array(map(_json, column.to_pylist(maps_as_pydicts=None)), pa.binary())
    if isinstance(type, pa.BaseExtensionType):
        return _text(column.storage)
    if pa.types.is_timestamp(type) and type.tz:
        utc = column.view(pa.timestamp(type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(utc, "Z", "").view(pa.binary())
    if pa.types.is_duration(type):  # in seconds, whatever the file's unit
        digits = ("s", "ms", "us", "ns").index(type.unit) * 3
        column = column.view(pa.int64()).cast(pa.decimal128(38)).view(pa.decimal128(38, digits))
    is_bytes = (
        pa.types.is_binary(type) or pa.types.is_large_binary(type) or pa.types.is_fixed_size_binary(type)
    )
    return (column if is_bytes or pa.types.is_binary_view(type) else column.cast(pa.string())).cast(
        pa.binary()
    )


def _json(value: object) -> bytes | None:
    def spelled(item: object) -> str:
        return item.decode(errors="surrogateescape") if isinstance(item, bytes) else str(item)

    if not isinstance(value, list):
        return None if value is None else spelled(value).encode()
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=spelled)
    return text.encode(errors="surrogateescape")
