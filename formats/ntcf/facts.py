"""What a file and its columns hold, as JSON values."""

from typing import Any

import numpy as np

from formats.ntcf import arrays
from formats.ntcf.arrays import Array
from formats.ntcf.decoding.chunk import EARLIEST, LATEST, zone
from formats.ntcf.footer import VERSION
from formats.ntcf.query.numeric import numeric
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering import escaping, spelling
from formats.ntcf.schema import Type, legible
from formats.ntcf.store import Store


def table_facts(store: Store) -> dict[str, Any]:
    schema, header = store.schema, store.outline.header
    first, last = _times(*_time_range(store)) or (None, None)
    return {
        "format": "ntcf",
        "version": VERSION,
        "created": _times(header.created_ns)[0] if header.created_ns else None,
        "writer_id": header.writer_id.hex(),
        "source_type": legible(store.footer.source_type),
        "rows": store.footer.rows,
        "first_time": first,
        "last_time": last,
        "segments": len(store.segments),
        "recovered": store.outline.recovery is not None,
        "ignored_bytes": store.outline.ignored_bytes,
        "schema": {
            "id": schema.id,
            "name": legible(schema.name),
            "version": schema.version,
            "columns": [
                {
                    "name": label,
                    "type": str(column.type),
                    "indexed": column.indexed,
                    "nullable": column.nullable,
                }
                for label, column in zip(schema.labels, schema.columns, strict=True)
            ],
        },
    }


def column_facts(selection: Selection, column: int) -> dict[str, Any]:
    type = selection.store.schema.columns[column].type
    summary = Ranking.of(selection, column).summary()
    numbers = numeric(selection, column)
    extremes = arrays.from_strings(numbers.extremes) if numbers else summary.extremes
    least, greatest = json_values(type, extremes) or (None, None)
    return {
        "type": str(type),
        "nulls": summary.nulls,
        "distinct": summary.distinct,
        "min": least,
        "max": greatest,
    }


def json_values(type: Type, entries: Array) -> list[Any]:
    if type in (Type.UINT, Type.PORT, Type.BOOL):
        return [bool(number) if type is Type.BOOL else number for number in entries.to_pylist()]
    strings = escaping.as_utf8(entries) if type.is_text else spelling.spelled(type, entries)
    return [string.decode() for string in strings.to_pylist()]


def _times(*nanoseconds: int) -> list[str]:
    return json_values(Type.TIMESTAMP, arrays.from_numpy(np.array(nanoseconds, np.int64)))


def _time_range(store: Store) -> tuple[int, ...]:
    """Find the time range from the zone maps.

    Only a segment with times on both sides of 1970 has to be decoded.
    """
    column = store.schema.time_column
    if column is None:
        return ()
    bounds = []
    for number, segment in enumerate(store.segments):
        if segment.chunks[column].non_null:
            low, high = zone(Type.TIMESTAMP, segment.chunks[column])
            if (low, high) == (EARLIEST, LATEST):
                vector = store.vector(number, column)
                times = vector.spread(arrays.to_numpy(vector.entries))
                times = times if vector.present is None else times[vector.present]
                low, high = times.min(), times.max()
            bounds += [int(low), int(high)]
    return (min(bounds), max(bounds)) if bounds else ()
