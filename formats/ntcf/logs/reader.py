"""Logs as one table."""

import itertools
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import replace
from stat import S_ISREG
from typing import BinaryIO

import pyarrow as pa

from formats.ntcf.logs.conversion import Converter
from formats.ntcf.logs.fields import Fields
from formats.ntcf.logs.inference import Survey
from formats.ntcf.logs.kinds.detection import Clues
from formats.ntcf.logs.kinds.log_format import LogFormat
from formats.ntcf.logs.kinds.years import Calendar
from formats.ntcf.logs.log import Log
from formats.ntcf.logs.parsing import Prepare
from formats.ntcf.logs.report import BadLine, LogError, Report
from formats.ntcf.logs.schemas import LogSchema
from formats.ntcf.logs.spool import Spool
from formats.ntcf.logs.streams import codec_name
from formats.ntcf.logs.times import Clock
from formats.ntcf.parallel import in_order
from formats.ntcf.schema import Schema
from formats.paths import StrPath
from formats.source import Closing, Progress

Opener = Callable[[StrPath], AbstractContextManager[BinaryIO]]


class Logs(Closing):
    """Reads logs in turn, once: `infer_schema` if there is no schema, and then `batches`.

    With `patience`, a pipe gives a batch at least that often (in seconds), even an empty one.
    `progress` counts the bytes of the logs as they are stored. `opener` opens each path in its turn.
    """

    def __init__(
        self,
        *files: StrPath | BinaryIO,
        encoding: str | None = None,
        columns: Sequence[str] | None = None,
        timezone: str | None = None,
        date_order: str | None = None,
        epoch_unit: str | None = None,
        skip_bad: bool = False,
        drop_unknown: bool = False,
        patience: float | None = None,
        progress: Progress | None = None,
        log_format: str | None = None,
        year: int | None = None,
        time_column: str | None = None,
        opener: Opener | None = None,
    ) -> None:
        super().__init__()
        format = None if log_format is None else LogFormat.parse(log_format)
        self._clues = Clues(codec_name(encoding), columns, format, Calendar(year))
        self._names = ", ".join(map(_name_of, files))
        self._time_field = time_column
        self._opener: Opener = opener or (lambda path: open(path, "rb"))  # noqa: SIM115
        self._kinds: dict[str, None] = {}
        self._prepare: Prepare = lambda fields: fields
        self._clock = Clock(timezone, date_order, epoch_unit)
        self._drop_unknown = drop_unknown
        self._patience = patience
        self._progress = progress or (lambda count: None)
        self._report = Report(skip_bad=skip_bad)
        self._unread = self._resources.enter_context(closing(self._fields(files)))
        self._surveyed: Spool | None = None
        self._field_clocks: dict[str, Clock] = {}
        self.position: tuple[str, int] | None = None
        """The log and the line of the last row that `batches` has dealt with."""

    @property
    def notes(self) -> list[str]:
        """What was assumed, skipped or left out: tell the person."""
        return self._report.notes

    @property
    def kinds(self) -> list[str]:
        """What the logs were found to be, such as "JSON lines"."""
        return list(self._kinds)

    @property
    def skipped(self) -> int:
        return self._report.skipped

    def infer_schema(self, *, spool_folder: StrPath | None = None, seconds: float | None = None) -> Schema:
        """A schema that holds every field of every line, or of those in the first `seconds` that have rows.

        The lines wait for `batches` in memory, and those that do not fit in an encrypted temporary file.
        """
        survey = Survey(self._names, self._clock, self._time_field, self._report)
        self._prepare = survey.prepare
        self._surveyed = spool = self._resources.enter_context(Spool(spool_folder))
        started = time.monotonic()
        try:
            for fields in self._unread:
                started = started if survey.rows else time.monotonic()
                if surveyed := survey.add(fields):
                    spool.add(surveyed)
                if seconds is not None and survey.rows and time.monotonic() - started >= seconds:
                    break
        except BadLine:
            if seconds is None or not survey.rows:  # otherwise `batches` raises it, after these rows
                raise
        self._field_clocks = survey.clocks()
        schema = survey.schema()
        if not schema.columns:
            raise LogError(self._names, "no fields to make columns of; for an empty table, give --schema")
        return schema

    def batches(self, schema: Schema | LogSchema, *, coded: bool = False) -> Iterator[pa.RecordBatch]:
        """The rows, in the form that a writer takes. With `coded`, text may be a dictionary."""
        target = schema if isinstance(schema, LogSchema) else LogSchema.of(schema)
        converter = Converter(
            target,
            self._clock,
            self._field_clocks,
            self._time_field,
            self._drop_unknown,
            self._report,
            is_coded=coded,
        )
        self._prepare = converter.prepare
        loaders = self._surveyed.loaders() if self._surveyed else ()
        for fields in itertools.chain(
            in_order(lambda load: converter.prepare(load()), loaders), self._unread
        ):
            for batch, part in converter.convert(fields):
                self.position = (part.log, int(part.lines[-1])) if part else self.position
                yield batch
        self._report.raise_fault()
        converter.finish()

    def _fields(self, files: Sequence[StrPath | BinaryIO]) -> Generator[Fields, None, None]:
        for file in files:
            name = _name_of(file)
            try:
                with (
                    self._opener(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as stream
                ):
                    clues = replace(
                        self._clues, calendar=replace(self._clues.calendar, modified=_modified(file))
                    )
                    log = Log(name, clues, self._report, self._prepared, self._kinds.setdefault)
                    with closing(log.fields(stream, self._progress, self._patience)) as parsed:
                        yield from self._until_fault(parsed)
            except OSError as error:
                raise LogError(name, error.strerror or str(error)) from error

    def _prepared(self, fields: Fields) -> Fields:
        return self._prepare(fields)

    def _until_fault(self, parsed: Iterator[Fields]) -> Iterator[Fields]:
        try:
            for fields in parsed:
                fault = self._report.fault
                sound = fields[: int(fields.lines.searchsorted(fault.line))] if fault else fields
                yield sound
                if len(sound) < len(fields) or not fields:  # past the fault, or at the end of a block
                    self._report.raise_fault()
        except LogError:
            self._report.raise_fault()  # the missing line may be what caused the other error
            raise
        self._report.raise_fault()


def _name_of(file: StrPath | BinaryIO) -> str:
    if isinstance(file, str | os.PathLike):
        return os.fspath(file)
    name = getattr(file, "name", None)
    return "standard input" if name == "<stdin>" else name if isinstance(name, str) else "the log"


def _modified(file: StrPath | BinaryIO) -> float | None:
    with suppress(OSError, AttributeError):
        status = os.stat(file if isinstance(file, str | os.PathLike) else file.fileno())
        return status.st_mtime if S_ISREG(status.st_mode) else None
    return None
