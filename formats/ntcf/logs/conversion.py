"""Turns fields into rows of a schema. What has no place there is reported, never just left out."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf.arrays import Array, Mask
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs import cells, values
from formats.ntcf.logs.cells import Cells
from formats.ntcf.logs.fields import MAX_CELLS, Fields
from formats.ntcf.logs.report import Misfit, Report, quoted
from formats.ntcf.logs.schemas import LogSchema, loosely
from formats.ntcf.logs.text import is_given
from formats.ntcf.logs.times import Clock, Spelling
from formats.ntcf.logs.values import Reading
from formats.ntcf.schema import Type, legible

MAX_NAMED_FIELDS = 20
_ARROW_TYPES = {Type.TIMESTAMP: pa.timestamp("ns", "UTC"), Type.UINT: pa.uint64(), Type.PORT: pa.uint64()}


class Converter:
    def __init__(
        self,
        target: LogSchema,
        clock: Clock,
        field_clocks: Mapping[str, Clock],
        time_field: str | None,
        drop_unknown: bool,
        report: Report,
        *,
        is_coded: bool,
    ) -> None:
        self._is_coded = is_coded
        self._schema = target.schema
        self._clock = clock
        self._field_clocks = field_clocks
        self._drop_unknown = drop_unknown
        self._report = report
        self._dropped: set[str] = set()
        self._newly_dropped: list[str] = []
        self._filled: set[int] = set()
        self._rows = 0

        # For each name that a field may have: how good a match it is, and its column's position.
        names = [column.name for column in self._schema.columns]
        aliases = [
            (alias, place) for place, name in enumerate(names) for alias in target.aliases.get(name, ())
        ]
        self._exact: dict[str, tuple[int, int]] = {}
        self._loose: dict[str, tuple[int, int]] = {}
        for rank, (name, place) in enumerate([*zip(names, range(len(names)), strict=True), *aliases]):
            self._exact.setdefault(name, (2 * rank, place))
            self._loose.setdefault(loosely(name), (2 * rank + 1, place))
        for place, name in enumerate(names):
            if re.fullmatch(f"column{place + 1}_*", name):  # what inference calls a field with no name
                self._exact.setdefault("", (2 * len(self._exact), place))
        if time_field is not None:
            self._take_time_from(time_field)

    def prepare(self, fields: Fields) -> Fields:
        """Do the part of `convert` that reports nothing. Any thread may call this."""
        columns, readings = dict(fields.columns), {}
        for name, column in columns.items():
            if not (found := self._place_of(name)):
                continue
            type = self._schema.columns[found[1]].type
            if type.is_text:
                columns[name] = self._text(column)
            else:
                readings[name] = self._reading(fields, name, column, type)
        return replace(fields, columns=columns, readings=readings)

    def convert(self, fields: Fields) -> Iterator[tuple[pa.RecordBatch, Fields]]:
        """Batches, each with the part of `fields` that it stands for. No fields give one empty batch."""
        step = MAX_CELLS // len(self._schema.columns)
        for start in range(0, len(fields) or 1, step):
            part = fields[start : start + step]
            good = np.ones(len(part), bool)
            batch = self._batch(part, good)
            if good.all():
                yield batch, part
            elif self._report.fault:
                yield batch[: good.argmin()], part[: good.argmin()]
                raise self._report.fault
            else:
                yield batch.filter(good), part

    def finish(self) -> None:
        """Note the columns that should have had values."""
        columns = enumerate(self._schema.columns)
        empty = [
            column.name for place, column in columns if not column.nullable and place not in self._filled
        ]
        if empty and self._rows:
            self._report.note(f"no line has a value for {_listed(empty)}")

    def _text(self, column: Cells) -> Array:
        is_kept = self._is_coded and pa.types.is_dictionary(column.type)
        return column if is_kept else cells.as_text(column)

    def _place_of(self, name: str) -> tuple[int, int] | None:
        return self._exact.get(name) or self._loose.get(loosely(name))

    def _take_time_from(self, name: str) -> None:
        """A schema's first timestamp is its time column, so only the field that fills it can be chosen."""
        place, found = self._schema.time_column, self._place_of(name)
        if place is None or (found and found[1] != place):
            instead = "it has no timestamp" if place is None else f"that is {self._schema.labels[place]}"
            raise InvalidInput(f"{name} cannot be the time column of this schema: {instead}")
        self._exact[name] = self._loose[loosely(name)] = (-1, place)

    def _clock_for(self, fields: Fields, name: str) -> Clock:
        unit = fields.hint(name).epoch_unit
        return self._field_clocks.get(name) or (
            replace(self._clock, epoch_unit=unit) if unit else self._clock
        )

    def _batch(self, fields: Fields, good: Mask) -> pa.RecordBatch:
        """Make a row of every line, and clear `good` for each line that cannot be stored."""
        columns: list[Array] = [None] * len(self._schema.columns)
        places = {name: self._place_of(name) for name in fields.columns}
        for name in sorted(places, key=lambda name: places[name] or (-2, 0)):
            text, found = fields.columns[name], places[name]
            if text.null_count == len(text):
                continue
            if found is None:
                if not ((whole := fields.hint(name).part_of) and places.get(whole)):
                    self._leave_out(fields, name, is_given(text), good)
                continue
            place = found[1]
            type = self._schema.columns[place].type
            self._filled.add(place)
            if columns[place] is None:
                columns[place] = self._typed(fields, name, text, type, good)
                continue
            # Two names for one column, as in a mix of logs: the second fills the first's gaps.
            taken = columns[place].is_valid()
            self._leave_out(fields, name, is_given(columns[place]) & is_given(text), good)
            rest = self._typed(fields, name, pc.if_else(taken, None, fields.text(name)), type, good)
            columns[place] = pc.coalesce(
                cells.as_text(columns[place]) if type.is_text else columns[place], rest
            )
        self._note_dropped()
        self._rows += int(good.sum())
        nothing = pa.nulls(len(fields))
        return pa.record_batch(
            [nothing if c is None else c for c in columns], names=list(self._schema.labels)
        )

    def _leave_out(self, fields: Fields, name: str, rows: Mask, good: Mask) -> None:
        if not rows.any():
            return
        if self._drop_unknown or fields.hint(name).dispensable:
            self._newly_dropped += [] if name in self._dropped else [name]
        else:
            cause = f"the field {legible(name)!r} has no column in the schema; --drop-unknown leaves it out"
            self._refuse(fields, rows, good, cause)

    def _note_dropped(self) -> None:
        if self._newly_dropped and len(self._dropped) < MAX_COLUMNS:
            self._report.note(f"left out, for want of a column: {_listed(self._newly_dropped)}")
            self._dropped.update(self._newly_dropped)
        self._newly_dropped = []

    def _refuse(self, fields: Fields, rows: Mask, good: Mask, cause: str) -> None:
        if (rows & good).any():
            self._report.bad(fields.log, fields.lines[rows & good], cause, Misfit)
            good &= ~rows

    def _reading(self, fields: Fields, name: str, column: Cells, type: Type) -> Reading:
        """One that was worked out ahead serves only for the field's own cells."""
        known = fields.readings.get(name) if column is fields.columns[name] else None
        if known and known.type is type:
            return known
        return values.read(cells.compact(column), type, self._clock_for(fields, name))

    def _typed(self, fields: Fields, name: str, column: Cells, type: Type, good: Mask) -> Array:
        if type.is_text:
            return self._text(column)
        clock, reading = self._clock_for(fields, name), self._reading(fields, name, column, type)
        for word in reading.null_words:
            self._report.note(f"{name}: {quoted(word)} was read as no value")
        if Spelling.LOCAL in reading.spelling and not clock.timezone:
            self._report.note("times without an offset were read as UTC; --timezone names another zone")
        if reading.misfits is not None and (bad := reading.misfits & good).any():
            value = cells.as_text(column)[int(bad.argmax())].as_py().strip()
            self._refuse(fields, bad, good, f"{name} {quoted(value)} {values.misfit(value, type, clock)}")
        return reading.values.cast(_ARROW_TYPES.get(type, reading.values.type))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MAX_NAMED_FIELDS]) + (" and more" if len(names) > MAX_NAMED_FIELDS else "")
