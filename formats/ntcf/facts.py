"""What a file and its columns hold, as JSON values."""

from typing import Any

import numpy as np

from formats.ntcf import arrays, escaping, spelling
from formats.ntcf.arrays import Array
from formats.ntcf.decoding.chunk import EARLIEST, LATEST, zone
from formats.ntcf.footer import VERSION
from formats.ntcf.many.union import Union
from formats.ntcf.query.numeric import numeric
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import Selection
from formats.ntcf.schema import Type, legible
from formats.ntcf.store import FileStore, Store


def table_facts(store: Store) -> dict[str, Any]:
    schema = store.shown
    first, last = spelled_times(*time_range(Selection(store))) or (None, None)
    contents = {"rows": store.rows, "first_time": first, "last_time": last, "segments": len(store.segments)}
    columns = [
        {"name": label, "type": str(column.type), "indexed": column.indexed, "nullable": column.nullable}
        for label, column in zip(schema.labels, schema.columns, strict=True)
    ]
    if isinstance(store, Union):
        recovered = any(member.recovery for member in store.members)
        files = {"files": len(store.members), **contents, "recovered": recovered}
        return {"format": "ntcf", **files, "schema": {"columns": columns}}
    assert isinstance(store, FileStore)
    header = store.outline.header
    return {
        "format": "ntcf",
        "version": VERSION,
        "created": spelled_times(header.created_ns)[0] if header.created_ns else None,
        "writer_id": header.writer_id.hex(),
        "source_type": legible(store.outline.footer.source_type),
        **contents,
        "recovered": store.outline.recovery is not None,
        "ignored_bytes": store.outline.ignored_bytes,
        "schema": {
            "id": schema.id,
            "name": legible(schema.name),
            "version": schema.version,
            "columns": columns,
        },
    }


def column_facts(selection: Selection, column: int) -> dict[str, Any]:
    type = selection.store.schema.columns[column].type
    summary = Ranking(selection, column).summary()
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


def spelled_times(*nanoseconds: int) -> list[str]:
    return json_values(Type.TIMESTAMP, arrays.from_numpy(np.array(nanoseconds, np.int64)))


def time_range(selection: Selection) -> tuple[int, ...]:
    """Find the time range of the segments that may have selected rows, from their zone maps.

    Only a segment with times on both sides of 1970 has to be decoded.
    """
    store = selection.store
    column = store.shown.time_column
    if column is None:
        return ()
    bounds = []
    for number in selection.segments():
        if (entry := store.segments[number].chunks[column]).non_null:
            low, high = zone(Type.TIMESTAMP, entry)
            if (low, high) == (EARLIEST, LATEST):
                vector = store.vector(number, column)
                times = vector.spread(arrays.to_numpy(vector.entries))
                times = times if vector.present is None else times[vector.present]
                low, high = times.min(), times.max()
            bounds += [int(low), int(high)]
    return (min(bounds), max(bounds)) if bounds else ()
