"""Finds a schema from every value of every field: a type is chosen only if it loses nothing."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.limits import MAX_COLUMNS
from formats.ntcf.logs import values
from formats.ntcf.logs.fields import Fields, Hint
from formats.ntcf.logs.report import LogError, Report, quoted
from formats.ntcf.logs.text import Mask, Text, as_mask, matches
from formats.ntcf.logs.times import Clock, evident_orders, fits_some_order
from formats.ntcf.schema import Column, Schema, Type

MAX_ENUM_VALUES = 1000
MAX_ENUM_SIZE = 64
TRIAL_VALUES = 100

# These are matched against a name's words, in lower case and joined by underscores.
TIME_NAME = re.compile(
    r"(?:.*_)?(?:ts|\w*time|\w*timestamp|date|epoch|start|end|seen|created|at)(?:_[mun]?s)?"
)
SURELY_TIME_NAME = re.compile(r"ts|time_?stamp|date_?time|event_?time")
DURATION_NAME = re.compile(
    r".*(?:duration|elapsed|latency|uptime|lifetime|(?:response|request|run|cpu)_?time).*"
)
PORT_NAME = re.compile(r"(?:.*_)?(?:(?:s|d|src|dst|dest|source|peer|host)?port|[sd]pt|(?:orig|resp)_p)")
TEXT_NAME = re.compile(r"(?:.*_)?(?:user|user_?name|pass|pass(?:wor)?d|version)")


class Survey:
    def __init__(self, clock: Clock, report: Report) -> None:
        self._clock = clock
        self._report = report
        self._fields: dict[str, _Field] = {}
        self.rows = 0

    def add(self, fields: Fields) -> None:
        self.rows += len(fields)
        for name in fields.columns:
            if name not in self._fields:
                if len(self._fields) == MAX_COLUMNS:
                    place = f"line {fields.lines[-1]}: " if fields else ""
                    raise LogError(fields.log, f"{place}more fields than the limit of {MAX_COLUMNS} columns")
                self._fields[name] = _Field(name, fields.hint(name), self._clock)
            self._fields[name].add(fields)

    def schema(self) -> Schema:
        for field in self._fields.values():
            if remark := field.remark():
                self._report.note(remark)
        return Schema(tuple(field.column(self.rows) for field in self._fields.values()))

    def date_orders(self) -> dict[str, str]:
        """Return the order of day and month for each field whose dates prove exactly one."""
        orders = {name: min(field.orders) for name, field in self._fields.items() if len(field.orders) == 1}
        for name, order in orders.items():
            self._report.note(f"{name}: some dates can only be {order}, so all were read that way")
        return orders


class _Field:
    """What is known of one field so far."""

    def __init__(self, name: str, hint: Hint, clock: Clock) -> None:
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", "_", name).lower().strip("_")
        self._name = name
        self._hint = hint
        self._counts_time = hint.type is Type.TIMESTAMP or bool(
            TIME_NAME.fullmatch(words) and not DURATION_NAME.fullmatch(words)
        )
        self._expects_time = hint.type is Type.TIMESTAMP or bool(SURELY_TIME_NAME.fullmatch(words))
        # Spreadsheets and data frames write 22.0 in a column of whole numbers that has gaps.
        self._number = values.PLAIN_NUMBER
        if not DURATION_NAME.fullmatch(words):
            self._number = rf"(?:{values.PLAIN_NUMBER})(?:\.0)?"
        self._clock = replace(clock, timezone=None, epoch_unit=hint.epoch_unit or clock.epoch_unit)
        self._possible = _possible_types(words, hint)
        self._objections: list[str] = []
        self._distinct: Text | None = pa.array([], pa.binary())
        self._present = self._meant = 0
        self._only_zeros = True
        self.orders: set[str] = set()

    def add(self, fields: Fields) -> None:
        text = fields.columns[self._name]
        self._present += len(text) - text.null_count
        if not self._possible and self._distinct is None:
            return
        distinct = pc.unique(text).drop_null()
        if self._distinct is not None and len(distinct):
            self._distinct = pc.unique(pa.concat_arrays([self._distinct, distinct]))
            if (
                len(self._distinct) > MAX_ENUM_VALUES
                or pc.max(pc.binary_length(distinct)).as_py() > MAX_ENUM_SIZE
            ):
                self._distinct = None
        distinct = values.meant(distinct).drop_null()
        if len(distinct):
            self._only_zeros = self._only_zeros and bool(matches(distinct, r"0(?:\.0*)?").all())
            self._possible = [type for type in self._possible if self._survives(type, distinct, fields)]
            self._meant += len(text) - text.null_count
            dated = Type.TIMESTAMP in self._possible and not self._clock.date_order
            self.orders = self.orders | evident_orders(distinct) if dated else set()

    def column(self, rows: int) -> Column:
        few = self._distinct is not None
        type = self._type()
        if type is None and self._hint.type is Type.ENUM:
            type = Type.ENUM
        elif type is None:
            repeats = self._distinct is not None and 0 < 2 * len(self._distinct) <= self._present
            type = Type.ENUM if repeats else Type.STRING
        indexed = type is Type.IP or (few and self._present > 0 and type not in (Type.TIMESTAMP, Type.BOOL))
        return Column(self._name, type, indexed, nullable=self._present < rows)

    def remark(self) -> str | None:
        """Why a field does not get the type that its name or most of its values suggest."""
        return (
            f"{self._objections[0]}, so the column is {self._type() or 'text'}" if self._objections else None
        )

    def _type(self) -> Type | None:
        if not self._meant and self._hint.type is None:
            return None
        doubtful = self._only_zeros and self._hint.type is None
        return next((type for type in self._possible if not (doubtful and type is Type.TIMESTAMP)), None)

    def _survives(self, type: Type, distinct: Text, fields: Fields) -> bool:
        expected = self._expects_time and type is Type.TIMESTAMP
        if not expected and not self._meant and not self._fits(type, distinct[:TRIAL_VALUES]).any():
            return False
        fits = self._fits(type, distinct)
        if fits.all():
            return True
        text = values.meant(fields.columns[self._name])
        bad = np.flatnonzero(as_mask(pc.is_in(text, distinct.filter(~fits))))
        mostly_fits = 3 * len(bad) <= self._meant + len(text) - text.null_count
        if expected or (mostly_fits and not self._only_zeros):
            value = text[bad[0]].as_py()
            cause = values.misfit(value, type, self._clock).partition(";")[0]
            self._objections.append(
                f"{fields.log}: line {fields.lines[bad[0]]}: {self._name} {quoted(value)} {cause}"
            )
        return False

    def _fits(self, type: Type, text: Text) -> Mask:
        if type is Type.TIMESTAMP:
            # A date that is merely ambiguous stays a date, so that converting it stops and asks.
            fits = as_mask(self._clock.parse(text)[0].is_valid())
            fits[~fits] = fits_some_order(text.filter(~fits))
            return fits if self._counts_time else fits & ~matches(text, r"-?\d+(?:[.,]\d*)?(?:[eE].*)?")
        fits = as_mask(values.parse(text, type).is_valid())
        if self._hint.type is None and type is not Type.IP:  # "007" and "1" must come back as they were
            fits &= matches(text, "(?i:true|false)" if type is Type.BOOL else self._number)
        return fits


def _possible_types(words: str, hint: Hint) -> list[Type]:
    """List the types that a field could have, the preferred one first. If none fits, it is text."""
    if hint.type is not None:
        return [] if hint.type.is_text else [hint.type]
    if TEXT_NAME.fullmatch(words):
        return []
    return [
        Type.TIMESTAMP,
        Type.IP,
        Type.BOOL,
        *([Type.PORT] if PORT_NAME.fullmatch(words) else []),
        Type.UINT,
    ]
