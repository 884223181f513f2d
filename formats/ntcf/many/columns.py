"""One set of columns for files whose own differ. They are matched by name, and types that differ are text."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from formats.ntcf.limits import MAX_COLUMNS, check_limit
from formats.ntcf.many.members import Columns
from formats.ntcf.schema import Column, Schema, Type

_ALIKE = {Type.PORT: Type.UINT, Type.ENUM: Type.STRING}


def are_alike(one: Type, other: Type) -> bool:
    """Whether their values are stored and shown in the same way."""
    return one is other or _ALIKE.get(one, one) is _ALIKE.get(other, other)


class United:
    """The columns of all the files, in order of appearance.

    A column that has no value in a file, as on a day with no alert, has no say in the type.
    """

    def __init__(self, files: Iterable[Columns]) -> None:
        self._columns: list[Column] = []
        self._with_values: set[int] = set()
        self._by_label: dict[str, int] = {}
        self._by_folded: dict[str, list[int]] = {}
        distinct = {id(file): file for file in files}
        self._positions = {key: self._add(file) for key, file in distinct.items()}
        schemas = {file.schema for file in distinct.values() if file.schema.columns}
        self.schema = schemas.pop() if len(schemas) == 1 else Schema(tuple(self._columns))

    def places_in(self, file: Columns) -> "array[int]":
        """For each column, its position in the file, or -1 if it has no value there."""
        places = array("h", [-1]) * len(self._columns)
        for place, position in enumerate(self._positions[id(file)]):
            if place not in file.without_values:
                places[position] = place
        return places

    def _add(self, file: Columns) -> "array[int]":
        labels = file.schema.labels
        spellings = Counter(label.casefold() for label in labels)
        positions = array("h")
        for place, (label, column) in enumerate(zip(labels, file.schema.columns, strict=True)):
            position = self._by_label.get(label)
            alike = self._by_folded.setdefault(label.casefold(), [])
            if position is None and len(alike) == spellings[label.casefold()] == 1:
                position = alike[0]  # another letter case, where that leaves no doubt
            if position is None:
                position = self._by_label[label] = len(self._columns)
                check_limit(position + 1, MAX_COLUMNS, "columns in all the files")
                alike.append(position)
                self._columns.append(replace(column, name=label))
            if place not in file.without_values:
                self._take_type(position, column.type)
            positions.append(position)
        return positions

    def _take_type(self, position: int, type: Type) -> None:
        known = self._columns[position]
        if position not in self._with_values:
            self._with_values.add(position)
            self._columns[position] = replace(known, type=type)
        elif not are_alike(known.type, type):
            self._columns[position] = replace(known, type=Type.STRING)
