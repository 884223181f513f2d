"""The segments of many files, end to end, under one set of columns.

After those of a row come columns that no file stores. `_file` is the first. Where a column was widened to
text, it is there again in each type that a file gives it, so that a filter uses that file's indexes and
means what it would mean on that file alone. The last column says which of those types a file has.
"""

import copy
import os
from array import array
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from formats.cache import Cache
from formats.errors import InvalidInput
from formats.ntcf import arrays, spelling
from formats.ntcf.arrays import Numbers
from formats.ntcf.filtering.conditions import Test, Within, all_of, any_of, changed
from formats.ntcf.filtering.filters import Filter, parse_filter
from formats.ntcf.footer import ChunkEntry, Directory
from formats.ntcf.many.columns import United, are_alike
from formats.ntcf.many.members import Member, PackedSegment
from formats.ntcf.schema import Column, Schema, Type
from formats.ntcf.store import Placed, Store, Warn, read_chunk
from formats.ntcf.vector import Vector
from formats.source import Source, is_remote

FILE_COLUMN = "_file"
MAX_REMARKS = 5
RUN_CACHE_SIZE = 32 << 20

_ABSENT, _FILE, _VARIANT = -1, -2, -3
_NO_CHUNK = ChunkEntry(0, 0, 0, 0, 0, 0, 0)

Variant = tuple[tuple[int, Type], ...]
"""The columns that are text in the union and not in a file, each with its type there."""


class _Alignment(NamedTuple):
    """Where a file has the union's columns. Files with the same columns share one."""

    places: "array[int]"
    types: tuple[Type, ...]
    """By place in the file."""
    widened: frozenset[int]
    variant: int


@dataclass(frozen=True, slots=True)
class _Part(Sequence[ChunkEntry]):
    """A segment of one of the files, and also its chunks, in the union's order."""

    rows: int
    packed: PackedSegment
    number: int
    name: bytes
    path: str
    source: Source
    alignment: _Alignment

    @property
    def chunks(self) -> Self:
        return self

    def __len__(self) -> int:
        return len(self.alignment.places)

    def __getitem__(self, column: Any) -> Any:
        place = self.alignment.places[column]
        if place == _ABSENT:
            return _NO_CHUNK
        if place < 0:
            value = self.name if place == _FILE else self.alignment.variant
            return ChunkEntry(0, 0, 0, 0, self.rows, value, value)
        entry = self.packed.chunk(place)
        if column in self.alignment.widened:  # its zone map and its index are not of the text
            return entry._replace(index_length=0, minimum=b"", maximum=b"\xff")
        return entry


class Union(Store):
    segments: Sequence[_Part]

    def __init__(
        self,
        members: Sequence[Member],
        remarks: Sequence[str],
        cache: Cache,
        warn: Warn,
        earlier: "Union | None" = None,
    ) -> None:
        """If it only adds segments to an `earlier` union, it goes on with what was worked out for that."""
        united = United(member.columns for member in members)
        shown = united.schema
        files = {id(member.columns): member.columns for member in members}
        places = {key: united.places_in(file) for key, file in files.items()}
        types = {key: tuple(column.type for column in file.schema.columns) for key, file in files.items()}
        variants = {key: _variant(shown, places[key], types[key]) for key in files}
        self._variants = list(dict.fromkeys(variants.values()))
        typed = list(dict.fromkeys(pair for variant in self._variants for pair in variant))
        file_column = [] if FILE_COLUMN in shown.labels else [Column(FILE_COLUMN, Type.STRING)]
        named = Schema((*shown.columns, *file_column))
        self._typed = {pair: position for position, pair in enumerate(typed, len(named.columns))}
        hidden = (*(Column(shown.labels[column], type) for column, type in typed), Column("", Type.UINT))

        alignments = {}
        for key, variant in variants.items():
            own = [places[key][pair[0]] if pair in variant else _ABSENT for pair in typed]
            all_places = places[key] + array("h", [*[_FILE] * len(file_column), *own, _VARIANT])
            widened = frozenset(column for column, _ in variant)
            alignments[key] = _Alignment(all_places, types[key], widened, self._variants.index(variant))
        parts = [
            _Part(
                packed.rows,
                packed,
                number,
                os.fsencode(one.name),
                one.path,
                one.source,
                alignments[id(one.columns)],
            )
            for one in members
            for number, packed in enumerate(one.segments)
        ]
        super().__init__(Schema((*named.columns, *hidden)), parts, object(), cache, warn)
        self.shown, self.named, self.members = shown if shown.columns else named, named, members
        self.is_remote = any(is_remote(member.source) for member in members)
        self.is_on_disk = all(getattr(member.source, "is_on_disk", False) for member in members)
        """Whether each file is a plain one, which another process can read too."""
        self.remarks = [*remarks, *_recoveries(members)]
        if earlier and self._adds_to(earlier):
            self.key = earlier.key

    def filter(self, text: str, now: int) -> Filter:
        if not self._typed:
            return super().filter(text, now)
        filters = [self._filter_on(variant, text, now) for variant in self._variants]
        which = len(self.schema.columns) - 1
        condition = any_of(all_of([Within(which, ((n, n),)), one.condition]) for n, one in enumerate(filters))
        remarks = dict.fromkeys(remark for one in filters for remark in one.remarks)
        return Filter(text, condition, any(one.is_relative for one in filters), tuple(remarks))

    def is_stored(self, segment: int, column: int) -> bool:
        alignment = self.segments[segment].alignment
        return alignment.places[column] >= 0 and column not in alignment.widened

    def source_of(self, segment: int) -> Source:
        return self.segments[segment].source

    def decode(
        self, segment: int, column: int, picks: Numbers | None = None, source: Source | None = None
    ) -> Vector:
        part, type = self.segments[segment], self.schema.columns[column].type
        place = part.alignment.places[column]
        if place < 0:
            return _constant(type, part[column], part.rows if picks is None else len(picks))
        with self.placed(segment, column):
            vector = read_chunk(
                source or part.source, part.packed.chunk(place), part.alignment.types[place], part.rows, picks
            )
        if vector.type is type:
            return vector
        is_widened = column in part.alignment.widened
        entries = spelling.spelled(vector.type, vector.entries) if is_widened else vector.entries
        return replace(vector, type=type, entries=entries)

    def placed(self, segment: int, column: int) -> AbstractContextManager[None]:
        part = self.segments[segment]
        return Placed(f"segment {part.number}, column {self.schema.columns[column].name}", part.path)

    def run(self, segments: Iterable[int]) -> Self:
        """Some segments as a table of their own, which is small enough to send to a worker."""
        run = copy.copy(self)
        run.segments, run.members, run.key = [self.segments[number] for number in segments], (), object()
        run.rows = sum(part.rows for part in run.segments)
        return run

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("cache", "warn")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, cache=Cache(RUN_CACHE_SIZE), warn=lambda message: None)

    def _filter_on(self, variant: Variant, text: str, now: int) -> Filter:
        """A value that the file's own type cannot hold, as in `duration=7.5`, is tested on the text."""
        own = dict(variant)
        columns = (replace(one, type=own.get(n, one.type)) for n, one in enumerate(self.named.columns))
        try:
            found = parse_filter(text, Directory(Schema(tuple(columns)), self.segments), now)
        except InvalidInput:
            return super().filter(text, now)

        def on_own_type(test: Test) -> Test:
            return (
                replace(test, column=self._typed[test.column, own[test.column]])
                if test.column in own
                else test
            )

        return replace(found, condition=changed(found.condition, on_own_type))

    def _adds_to(self, earlier: "Union") -> bool:
        def order(union: Union) -> list[tuple[object, int]]:
            return [(one.lineage, number) for one in union.members for number in range(len(one.segments))]

        is_alike = (self.schema, self._variants) == (earlier.schema, earlier._variants)
        return is_alike and order(self)[: len(earlier.segments)] == order(earlier)


def _recoveries(members: Sequence[Member]) -> list[str]:
    remarks = [f"{member.path}: {member.recovery}" for member in members if member.recovery]
    more = len(remarks) - MAX_REMARKS
    return [*remarks[:MAX_REMARKS], f"{more:,} more files are unfinished too"] if more > 1 else remarks


def _variant(schema: Schema, places: "array[int]", types: Sequence[Type]) -> Variant:
    return tuple(
        (position, types[place])
        for position, (column, place) in enumerate(zip(schema.columns, places, strict=True))
        if place >= 0 and not are_alike(column.type, types[place])
    )


def _constant(type: Type, entry: ChunkEntry, rows: int) -> Vector:
    codes = np.zeros(rows, np.uint8)
    if not entry.non_null:
        return Vector(type, Vector.null(type).entries, codes, np.zeros(rows, np.bool_))
    if type.is_text:
        return Vector(type, arrays.from_strings([cast(bytes, entry.minimum)]), codes)
    return Vector(type, arrays.from_numpy(np.array([entry.minimum], np.uint64)), codes)
