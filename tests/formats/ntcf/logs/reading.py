"""Logs through the whole way into a table, and out as plain Python values."""

import calendar
import io
from dataclasses import dataclass

from formats import ntcf
from formats.ntcf.logs import Logs
from formats.ntcf.logs.schemas import LogSchema
from tests.formats.ntcf.writing.tables import columns_of, schema_of
from tests.programs import DATA

LOGS = DATA / "logs"


@dataclass
class Result:
    types: dict
    columns: dict
    notes: list
    skipped: int

    def row(self, index):
        """Without its nulls."""
        return {name: values[index] for name, values in self.columns.items() if values[index] is not None}

    @property
    def table(self):
        return self.types, self.columns


def read(*logs, schema=None, **options):
    """Each log is its text, its bytes or its path. A schema may be a dictionary of names and types."""
    logs = [log.encode() if isinstance(log, str) else log for log in logs]
    stream = io.BytesIO()
    with Logs(*(io.BytesIO(log) if isinstance(log, bytes) else log for log in logs), **options) as reader:
        target = schema_of(**schema) if isinstance(schema, dict) else schema or reader.infer_schema()
        with ntcf.create(stream, target.schema if isinstance(target, LogSchema) else target) as writer:
            writer.write(reader.batches(target, coded=True))
    types = {column.name: str(column.type) for column in writer.schema.columns}
    return Result(types, columns_of(stream.getvalue()), reader.notes, reader.skipped)


def utc(*parts, ns=0):
    """Year, month, day and so on, as nanoseconds."""
    return calendar.timegm((*parts, 0, 0, 0)[:6]) * 10**9 + ns
