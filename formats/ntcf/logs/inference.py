"""Finds a schema from every value of every field: a type is chosen only if it loses nothing."""

from dataclasses import replace

from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs import cells, time_columns
from formats.ntcf.logs.evidence import Evidence
from formats.ntcf.logs.fields import Fields
from formats.ntcf.logs.report import LogError, Report
from formats.ntcf.logs.schemas import loosely
from formats.ntcf.logs.time_columns import Naming, Range
from formats.ntcf.logs.times import Clock
from formats.ntcf.schema import Column, Schema, Type, legible


class Survey:
    def __init__(self, logs: str, clock: Clock, time_field: str | None, report: Report) -> None:
        self._logs = logs
        self._clock = clock
        self._time_field = time_field
        self._report = report
        self._fields: dict[str, Evidence] = {}
        self.rows = 0

    def prepare(self, fields: Fields) -> Fields:
        """Do ahead what `add` is likely to need. Any thread may call this."""
        columns = {name: cells.compact(column) for name, column in fields.columns.items()}
        known = ((name, self._fields.get(name)) for name in columns)
        readings = {name: field.likely_reading(columns[name]) for name, field in known if field}
        return replace(fields, columns=columns, readings={name: one for name, one in readings.items() if one})

    def add(self, fields: Fields) -> Fields:
        """Returns the fields with the readings that conversion can take as they are."""
        self.rows += len(fields)
        readings = {}
        for name in fields.columns:
            if name not in self._fields:
                if len(self._fields) == MAX_COLUMNS:
                    place = f"line {fields.lines[-1]}: " if fields else ""
                    raise LogError(fields.log, f"{place}more fields than the limit of {MAX_COLUMNS} columns")
                self._fields[name] = Evidence(name, fields.hint(name), self._clock, self._is_chosen(name))
            reading = self._fields[name].add(fields)
            if reading and reading.is_clean and reading.values is not fields.columns[name]:
                readings[name] = reading
        return replace(fields, readings=readings)

    def clocks(self) -> dict[str, Clock]:
        """How each field's times are to be read, with the order of day and month if its dates prove one."""
        clocks = {name: field.clock for name, field in self._fields.items()}
        for name, field in self._fields.items():
            if len(field.orders) == 1:
                clocks[name] = replace(field.clock, date_order=min(field.orders))
                self._report.note(
                    f"{name}: some dates can only be {min(field.orders)}, so all were read that way"
                )
        return clocks

    def schema(self) -> Schema:
        self._settle_numbers()
        for field in self._fields.values():
            if remark := field.remark():
                self._report.note(remark)
        columns = self._with_time_first([field.column(self.rows) for field in self._fields.values()])
        return Schema(tuple(self._named(column, position) for position, column in enumerate(columns, 1)))

    def _is_chosen(self, name: str) -> bool:
        return self._time_field is not None and loosely(name) == loosely(self._time_field)

    def _settle_numbers(self) -> None:
        """Check each field of numbers that could be times against the times that are surer."""
        timed = [field for field in self._fields.values() if field.type() is Type.TIMESTAMP and field.times]
        surer: Range | None = None
        for field in sorted(timed, key=lambda field: (-field.sureness, -time_columns.rank(field.words))):
            assert field.times
            name = legible(field.name)
            if time_columns.is_confirmed(field.sureness, field.times, field.count, surer):
                surer = surer or (field.times if time_columns.rank(field.words) else None)
                if field.sureness is Naming.UNUSUAL:
                    self._report.note(
                        f"{name}: its numbers look like times since 1970, and were read as times"
                    )
                continue
            field.rule_out(Type.TIMESTAMP)
            if not surer or field.sureness is Naming.VAGUE:
                self._report.note(
                    f"{name}: its numbers were not read as times; if they are, give --time {name}"
                )

    def _with_time_first(self, columns: list[Column]) -> list[Column]:
        """A table goes by its first timestamp."""
        times = [column for column in columns if column.type is Type.TIMESTAMP]

        def merit(column: Column) -> tuple[bool, bool, bool, int]:
            field = self._fields[column.name]
            is_usual = 2 * field.count >= self.rows
            return (
                column.name == self._time_field,
                self._is_chosen(column.name),
                is_usual,
                time_columns.rank(field.words),
            )

        chosen = max(times, key=merit, default=None)
        if self._time_field is not None and not (chosen and self._is_chosen(chosen.name)):
            raise LogError(self._logs, f"--time {self._time_field}: {self._why_no_time(times)}")
        if chosen and chosen is not times[0]:
            columns.remove(chosen)
            columns.insert(columns.index(times[0]), chosen)
        return columns

    def _why_no_time(self, times: list[Column]) -> str:
        for name, field in self._fields.items():
            if self._is_chosen(name):
                return field.remark() or "that field has no times"
        return f"there is no such field; those with times are {', '.join(c.name for c in times) or 'none'}"

    def _named(self, column: Column, position: int) -> Column:
        """The reference implementation refuses a column with no name."""
        if column.name:
            return column
        name = f"column{position}"
        while name in self._fields:
            name += "_"
        self._report.note(f"the field with no name became {name}")
        return replace(column, name=name)
