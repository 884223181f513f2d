"""Several tables with one set of columns. One that a table lacks is null, and types that differ are text."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from formats.errors import InvalidInput
from formats.ntcf.arrays import Numbers
from formats.ntcf.footer import ChunkEntry, Footer, Segment
from formats.ntcf.query.conditions import Test, changed
from formats.ntcf.query.filters import Filter, columns_named, parse_filter
from formats.ntcf.rendering import spelling
from formats.ntcf.schema import Column, Schema, Type
from formats.ntcf.store import Store
from formats.ntcf.vector import Vector

_ALIKE = {Type.PORT: Type.UINT, Type.ENUM: Type.STRING}
_ABSENT = ChunkEntry(0, 0, 0, 0, 0, 0, 0)


def united(schemas: Sequence[Schema]) -> Schema:
    """The columns of all the schemas, matched by name, in order of appearance."""
    if len(set(schemas)) == 1:
        return schemas[0]
    union = Schema(())
    for schema in dict.fromkeys(schemas):
        columns, places = list(union.columns), _places(schema, union)
        for place, position in enumerate(places):
            if position is not None and not _are_alike(columns[place].type, schema.columns[position].type):
                columns[place] = replace(columns[place], type=Type.STRING)
        new = sorted(set(range(len(schema.columns))) - set(places))
        union = Schema((*columns, *(Column(schema.labels[i], schema.columns[i].type) for i in new)))
    return union


class Aligned(Store):
    """A table with the columns of `union`.

    They are followed by the same columns again, in the types that this table has, so that a filter can use
    its indexes and means what it would mean on this table alone.
    """

    def __init__(self, store: Store, union: Schema) -> None:
        super().__init__(store.outline, store.cache)
        self._store, self._width = store, len(union.columns)
        places = _places(store.schema, union)
        own = [
            column if place is None else replace(column, type=store.schema.columns[place].type)
            for column, place in zip(union.columns, places, strict=True)
        ]
        self._places = places * 2
        self.key = (store.key, union)
        self.schema = Schema((*union.columns, *own))
        self.segments = tuple(map(self._aligned, store.segments))

    def filter(self, text: str, now: int) -> Filter:
        """A value that this table's own type cannot hold, as in `duration=7.5`, is tested on the text."""
        try:
            found = parse_filter(text, self._half(slice(self._width, None)), now)
        except InvalidInput:
            return parse_filter(text, self._half(slice(self._width)), now)
        return replace(found, condition=changed(found.condition, self._on_own_type))

    def decode(self, segment: int, column: int, picks: Numbers | None = None) -> Vector:
        type, place = self.schema.columns[column].type, self._places[column]
        if place is None:
            rows = self.segments[segment].rows if picks is None else len(picks)
            return Vector(type, Vector.null(type).entries, np.zeros(rows, np.uint8), np.zeros(rows, np.bool_))
        vector = self._store.decode(segment, place, picks)
        if _are_alike(type, vector.type):
            return vector
        return replace(vector, type=type, entries=spelling.spelled(vector.type, vector.entries))

    def placed(self, segment: int, column: int) -> AbstractContextManager[None]:
        return self._store.placed(segment, self._places[column] or 0)

    def _on_own_type(self, test: Test) -> Test:
        return replace(test, column=test.column + self._width)

    def _half(self, columns: slice) -> Footer:
        segments = tuple(replace(segment, chunks=segment.chunks[columns]) for segment in self.segments)
        return replace(self.footer, schema=Schema(self.schema.columns[columns]), segments=segments)

    def _aligned(self, segment: Segment) -> Segment:
        chunks = []
        for column, place in zip(self.schema.columns, self._places, strict=True):
            chunk = _ABSENT if place is None else segment.chunks[place]
            if place is not None and not _are_alike(column.type, self._store.schema.columns[place].type):
                chunk = replace(
                    chunk, index_length=0, minimum=b"", maximum=b"\xff"
                )  # they are not of the text
            chunks.append(chunk)
        return replace(segment, chunks=tuple(chunks))


def _places(schema: Schema, union: Schema) -> list[int | None]:
    """Where `schema` has each column of `union`: in another letter case, if that leaves no doubt."""
    exact = {label: position for position, label in enumerate(schema.labels)}
    places = [exact.get(label) for label in union.labels]
    for place, label in enumerate(union.labels):
        if places[place] is None and (found := columns_named(schema, label)):
            places[place] = found[0] if columns_named(union, schema.labels[found[0]]) == [place] else None
    return places


def _are_alike(one: Type, other: Type) -> bool:
    return _ALIKE.get(one, one) is _ALIKE.get(other, other)
