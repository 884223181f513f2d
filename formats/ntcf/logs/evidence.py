"""What the values of one field have shown about its type so far."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.logs import cells, time_columns, values
from formats.ntcf.logs.cells import Cells
from formats.ntcf.logs.fields import Fields, Hint
from formats.ntcf.logs.report import quoted
from formats.ntcf.logs.text import Text, is_given, matches
from formats.ntcf.logs.time_columns import Naming, Range
from formats.ntcf.logs.times import (
    Clock,
    Spelling,
    evident_orders,
    fits_some_order,
    is_abbreviated,
    may_be_times,
)
from formats.ntcf.logs.values import Reading
from formats.ntcf.schema import Column, Type

MAX_ENUM_VALUES = 1000
MAX_ENUM_SIZE = 64
TRIAL_VALUES = 100

# These are matched against a name's words, in lower case and joined by underscores.
PORT_NAME = re.compile(r"(?:.*_)?(?:(?:s|d|src|dst|dest|source|peer|host)?port|[sd]pt|(?:orig|resp)_p)|[sd]p")
TEXT_NAME = re.compile(r"(?:.*_)?(?:user|user_?name|pass|pass(?:wor)?d|version)")


class Evidence:
    def __init__(self, name: str, hint: Hint, clock: Clock, is_chosen_time: bool) -> None:
        self.name, self.words = name, time_columns.words_of(name)
        self._hint = replace(hint, type=Type.TIMESTAMP) if is_chosen_time else hint
        self._naming = (
            Naming.SURE if self._hint.type is Type.TIMESTAMP else time_columns.naming_of(self.words)
        )
        unit = hint.epoch_unit or (time_columns.unit_of(self.words) if self._naming < Naming.SURE else None)
        self.clock = replace(clock, epoch_unit=unit) if unit else clock
        self._is_unit_given = bool(clock.epoch_unit) and self.clock == clock and self._naming >= Naming.VAGUE
        # Spreadsheets and data frames write 22.0 in a column of whole numbers that has gaps.
        self._number = values.PLAIN_NUMBER
        if not time_columns.is_duration(self.words):
            self._number = rf"(?:{values.PLAIN_NUMBER})(?:\.0)?"
        self._possible = _possible_types(self.words, self._hint)
        self._objections: list[str] = []
        self._distinct: Text | None = pa.array([], pa.binary())
        self._present = 0
        self._only_zeros = True
        self._spelling = Spelling.PLAIN
        self.count = 0
        """The values so far, from the first batch that had any but blanks."""
        self.times: Range | None = None
        self.orders: set[str] = set()

    @property
    def sureness(self) -> Naming:
        """How sure it is that the field holds times, if each value can be read as one."""
        return self._naming if Spelling.COUNTED in self._spelling else Naming.SURE

    def likely_reading(self, column: Cells) -> Reading | None:
        possible = self._possible  # `add` may replace it meanwhile
        return values.read(column, possible[0], self.clock) if possible and self.count else None

    def add(self, fields: Fields) -> Reading | None:
        """Returns the values in the type that is now the most likely."""
        column = fields.columns[self.name]
        if column.null_count == len(column):
            return None
        self._present += len(column) - column.null_count
        self._count_distinct(column)
        if not self._possible:
            return None
        trial = None
        if self._only_zeros:  # as it is at first
            if not len(trial := _first_values(column)):
                return None
            self._only_zeros = _are_zeros(trial) and _are_zeros(_meant_entries(column))
        readings = [found for type in self._possible if (found := self._surviving(type, fields, trial))]
        self._possible = [reading.type for reading in readings]
        self.count += len(column) - column.null_count
        if Type.TIMESTAMP not in self._possible:
            self.orders = set()
        elif Spelling.UNORDERED in readings[0].spelling and not self.clock.date_order:
            self.orders |= evident_orders(_meant_entries(column))
        return readings[0] if readings else None

    def rule_out(self, type: Type) -> None:
        self._possible = [other for other in self._possible if other is not type]

    def type(self) -> Type | None:
        """None stands for text."""
        if not self.count and self._hint.type is None:
            return None
        doubtful = self._only_zeros and self._hint.type is None
        return next((type for type in self._possible if not (doubtful and type is Type.TIMESTAMP)), None)

    def column(self, rows: int) -> Column:
        few = self._distinct is not None
        type = self.type()
        if type is None and self._hint.type is Type.ENUM:
            type = Type.ENUM
        elif type is None:
            repeats = self._distinct is not None and 0 < 2 * len(self._distinct) <= self._present
            type = Type.ENUM if repeats else Type.STRING
        indexed = type is Type.IP or (few and self._present > 0 and type not in (Type.TIMESTAMP, Type.BOOL))
        return Column(self.name, type, indexed, nullable=self._present < rows)

    def remark(self) -> str | None:
        """Why a field does not get the type that its name or most of its values suggest."""
        return (
            f"{self._objections[0]}, so the column is {self.type() or 'text'}" if self._objections else None
        )

    def _count_distinct(self, column: Cells) -> None:
        if self._distinct is None:
            return
        distinct = column.dictionary if pa.types.is_dictionary(column.type) else column.unique().drop_null()
        distinct = cells.as_text(distinct[: MAX_ENUM_VALUES + 1])
        self._distinct = pc.unique(pa.concat_arrays([self._distinct, distinct]))
        if (
            len(self._distinct) > MAX_ENUM_VALUES
            or pc.max(pc.binary_length(distinct)).as_py() > MAX_ENUM_SIZE
        ):
            self._distinct = None

    def _surviving(self, type: Type, fields: Fields, trial: Text | None) -> Reading | None:
        """The field's values in this type, if they all fit it."""
        column, is_time = fields.columns[self.name], type is Type.TIMESTAMP
        is_first = trial is not None and not self.count
        if is_first and not self._hint.type and type in (Type.IP, Type.BOOL) and cells.are_numbers(column):
            return None
        if is_first and is_time and self._naming < Naming.SURE and not may_be_times(trial):
            return None
        expected = is_time and (
            self._naming is Naming.SURE or (is_first and trial and is_abbreviated(trial[0].as_py()))
        )
        if is_first and not expected:
            tried = values.read(trial, type, self.clock)
            if self._misfits(tried, trial).all() or (is_time and not self._takes_times(tried)):
                return None
        reading = fields.readings.get(self.name)
        if not reading or reading.type is not type:
            reading = values.read(column, type, self.clock)
        if is_time and not self._takes_times(reading):
            return None
        if not (misfits := self._misfits(reading, column)).any():
            return reading
        bad = np.flatnonzero(misfits)
        mostly_fits = 3 * len(bad) <= self.count + len(column) - column.null_count
        if expected or (
            mostly_fits and not self._only_zeros and (not is_time or self.sureness >= Naming.VAGUE)
        ):
            value = cells.as_text(column)[bad[0]].as_py().strip()
            cause = values.misfit(value, type, self.clock).partition(";")[0]
            self._objections.append(
                f"{fields.log}: line {fields.lines[bad[0]]}: {self.name} {quoted(value)} {cause}"
            )
        return None

    def _takes_times(self, reading: Reading) -> bool:
        """Note the range of these times, and tell whether they can still be times if they are numbers."""
        self._spelling |= reading.spelling
        times = np.asarray(reading.values.drop_null())
        if len(times := times if times.all() else times[times != 0]):
            self.times = Range(int(times.min()), int(times.max())) | self.times
        return not self.times or self._is_unit_given or time_columns.is_plausible(self.sureness, self.times)

    def _misfits(self, reading: Reading, column: Cells) -> Mask:
        misfits = np.zeros(len(column), np.bool_) if reading.misfits is None else reading.misfits.copy()
        if reading.type is Type.TIMESTAMP and misfits.any():
            # A time that is merely ambiguous stays a time, so that converting it stops and asks.
            text = values.meant(cells.as_text(column).filter(misfits))
            fits = fits_some_order(text)
            if self.clock.timezone:
                fits |= is_given(replace(self.clock, timezone=None).parse(text)[0])
            misfits[misfits] = ~fits
        elif self._hint.type is None and (
            reading.type is Type.BOOL
            or (reading.type in (Type.UINT, Type.PORT) and not cells.are_numbers(column))
        ):  # 007 and 1 must come back as they were
            entries, codes = cells.entries_of(column)
            text, plain = (
                values.meant(entries),
                "(?i:true|false)" if reading.type is Type.BOOL else self._number,
            )
            misfits |= cells.rows_with(is_given(text) & ~matches(text, plain), codes)
        return misfits


def _meant_entries(column: Cells) -> Text:
    return values.meant(cells.entries_of(column)[0]).drop_null()


def _first_values(column: Cells) -> Text:
    """A few distinct values that are no blanks: none only if the column has none."""
    trial = values.meant(cells.as_text(column[: 10 * TRIAL_VALUES])).drop_null()
    return (trial if len(trial) else _meant_entries(column)).unique()[:TRIAL_VALUES]


def _are_zeros(text: Text) -> bool:
    return bool(matches(text, r"0(?:\.0*)?").all())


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
