"""Checks Arrow data against a schema, and brings it to the two physical domains (section 13)."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf import arrays, limits
from formats.ntcf.addresses import parse_addresses
from formats.ntcf.arrays import Array, Numbers
from formats.ntcf.limits import check_limit
from formats.ntcf.schema import Schema, Type
from formats.ntcf.vector import CELL_WEIGHT

_TEXT_TYPES = (
    pa.string(),
    pa.large_string(),
    pa.string_view(),
    pa.binary(),
    pa.large_binary(),
    pa.binary_view(),
)
CODED = pa.dictionary(pa.int32(), arrays.STRING)


def conformed(batch: pa.RecordBatch, schema: Schema) -> pa.RecordBatch:
    """The schema's columns, as uint64, `arrays.STRING` or `CODED`. One that it lacks must be nullable."""
    given = dict(zip(batch.schema.names, batch.columns, strict=True))
    if len(given) != batch.num_columns:
        raise InvalidInput("two columns of the data have the same name")
    if unknown := given.keys() - set(schema.labels):
        raise InvalidInput(f"the schema has no column {min(unknown)!r}")
    columns = []
    for label, column in zip(schema.labels, schema.columns, strict=True):
        if label not in given and not column.nullable:
            raise InvalidInput(f"the data has no column {label!r}")
        try:
            columns.append(_physical(given[label] if label in given else pa.nulls(len(batch)), column.type))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, InvalidInput) as error:
            raise InvalidInput(f"column {label!r} of type {column.type}: {error}") from None
    return pa.record_batch(columns, names=list(schema.labels))


def row_sizes(batch: pa.RecordBatch) -> Numbers:
    """About what each row of a conformed batch takes in memory. It enforces the reader's limits on that."""
    sizes = np.full(len(batch), CELL_WEIGHT * batch.num_columns)
    for column in batch.columns:
        if column.type != pa.uint64():
            lengths = lengths_of(column)
            check_limit(int(lengths.max(initial=0)), limits.MAX_VALUE_SIZE, "bytes in a value")
            sizes += lengths
    check_limit(int(sizes.max(initial=0)), limits.MAX_ROW_SIZE, "bytes in a row")
    return sizes


def lengths_of(column: Array) -> Numbers:
    """Of the values of a conformed column that is not of integers."""
    if column.type == arrays.STRING:
        return arrays.lengths_of(column)
    lengths = np.append(arrays.lengths_of(column.dictionary), 0)
    return lengths.take(arrays.to_numpy(column.indices.fill_null(len(column.dictionary))))


def _physical(array: Array, type: Type) -> Array:
    if pa.types.is_dictionary(array.type):
        entries = array.dictionary
        if type.is_text and entries.type in _TEXT_TYPES and not entries.null_count:
            return pa.DictionaryArray.from_arrays(
                array.indices.cast(pa.int32()), entries.cast(arrays.STRING), safe=False
            )
        array = array.dictionary_decode()
    if array.null_count == len(array):
        return pa.nulls(len(array), arrays.STRING if type.is_text or type is Type.IP else pa.uint64())
    is_integer, is_text = pa.types.is_integer(array.type), array.type in _TEXT_TYPES
    match type:
        case Type.TIMESTAMP if is_integer:
            return array.cast(pa.int64()).view(pa.uint64())
        case Type.TIMESTAMP if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return array.cast(pa.timestamp("ns")).view(pa.uint64())
        case Type.UINT if is_integer:
            return array.cast(pa.uint64())
        case Type.PORT if is_integer:
            return array.cast(pa.uint16()).cast(pa.uint64())
        case Type.BOOL if pa.types.is_boolean(array.type):
            return array.cast(pa.uint64())
        case Type.IP if array.type == arrays.ADDRESS:
            return array.cast(arrays.STRING)
        case Type.IP if is_text:
            return _addresses(array.cast(arrays.STRING))
        case Type.ENUM | Type.STRING if is_text:
            return array.cast(arrays.STRING)
    raise InvalidInput(f"cannot hold Arrow's {array.type}")


def _addresses(text: Array) -> Array:
    distinct = text.dictionary_encode()
    addresses = parse_addresses(distinct.dictionary)
    if addresses.null_count:
        first = distinct.dictionary[pc.index(addresses.is_null(), True).as_py()].as_py()
        raise InvalidInput(f"{first[:60].decode(errors='backslashreplace')!r} is not an IP address")
    return addresses.cast(arrays.STRING).take(distinct.indices)
