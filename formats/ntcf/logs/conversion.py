"""Turns fields into rows of a schema. What has no place there is reported, never just left out."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Array
from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs import values
from formats.ntcf.logs.fields import MAX_CELLS, Fields
from formats.ntcf.logs.report import Report, quoted
from formats.ntcf.logs.schemas import LogSchema
from formats.ntcf.logs.text import Mask, Text, as_mask, trimmed
from formats.ntcf.logs.times import Clock
from formats.ntcf.schema import Type, legible

MAX_NAMED_FIELDS = 20


class Converter:
    def __init__(
        self,
        target: LogSchema,
        clock: Clock,
        date_orders: Mapping[str, str],
        drop_unknown: bool,
        report: Report,
    ) -> None:
        self._schema = target.schema
        self._clock = clock
        self._date_orders = date_orders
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
            self._loose.setdefault(_loosely(name), (2 * rank + 1, place))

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

    def _batch(self, fields: Fields, good: Mask) -> pa.RecordBatch:
        """Make a row of every line, and clear `good` for each line that cannot be stored."""
        columns: list[Array] = [None] * len(self._schema.columns)
        places = {name: self._exact.get(name) or self._loose.get(_loosely(name)) for name in fields.columns}
        for name in sorted(places, key=lambda name: places[name] or (-1, 0)):
            text, found = fields.columns[name], places[name]
            if text.null_count == len(text):
                continue
            if found is None:
                self._leave_out(fields, name, as_mask(text.is_valid()), good)
                continue
            place = found[1]
            type = self._schema.columns[place].type
            self._filled.add(place)
            if columns[place] is None:
                columns[place] = self._typed(fields, name, text, type, good)
                continue
            # Two names for one column, as in a mix of logs: the second fills the first's gaps.
            taken = columns[place].is_valid()
            self._leave_out(fields, name, as_mask(taken) & as_mask(text.is_valid()), good)
            rest = self._typed(fields, name, pc.if_else(taken, None, text), type, good)
            columns[place] = pc.coalesce(columns[place], rest)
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
            self._report.bad(fields.log, fields.lines[rows & good], cause)
            good &= ~rows

    def _typed(self, fields: Fields, name: str, text: Text, type: Type, good: Mask) -> Array:
        if type.is_text:
            return text
        distinct = text.dictionary_encode()
        meant = values.meant(distinct.dictionary)
        if meant.null_count:
            words = trimmed(distinct.dictionary.filter(meant.is_null())).to_pylist()
            for word in sorted(set(words) - set(values.BLANKS)):
                self._report.note(f"{name}: {quoted(word)} was read as no value")
        clock = self._clock
        if type is Type.TIMESTAMP:
            order = clock.date_order or self._date_orders.get(name)
            clock = replace(
                clock, date_order=order, epoch_unit=fields.hint(name).epoch_unit or clock.epoch_unit
            )
            parsed, local = clock.parse(meant)
            parsed = parsed.cast(pa.timestamp("ns", "UTC"))
            if local and not clock.timezone:
                self._report.note("times without an offset were read as UTC; --timezone names another zone")
        else:
            parsed = values.parse(meant, type)
        if parsed.null_count > meant.null_count:
            bad = as_mask(pc.and_(parsed.is_null(), meant.is_valid()).take(distinct.indices)) & good
            if bad.any():
                value = text[int(bad.argmax())].as_py().strip()
                self._refuse(fields, bad, good, f"{name} {quoted(value)} {values.misfit(value, type, clock)}")
        return parsed.take(distinct.indices)


def _loosely(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold() or name


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MAX_NAMED_FIELDS]) + (" and more" if len(names) > MAX_NAMED_FIELDS else "")
