"""Logs as one table."""

import codecs
import itertools
import os
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import BinaryIO

import pyarrow as pa

from formats.errors import InvalidInput
from formats.ntcf.logs.conversion import Converter
from formats.ntcf.logs.fields import Fields
from formats.ntcf.logs.inference import Survey
from formats.ntcf.logs.kinds import read_fields
from formats.ntcf.logs.lines import KEEP_BYTES, LineReader, read_blocks
from formats.ntcf.logs.report import BadLine, LogError, Report
from formats.ntcf.logs.schemas import LogSchema
from formats.ntcf.logs.spool import Spool
from formats.ntcf.logs.times import Clock
from formats.ntcf.schema import Schema
from formats.source import Closing, Progress, StrPath


class Logs(Closing):
    """Reads logs in turn, once: `infer_schema` if there is no schema, and then `batches`.

    With `patience`, a pipe gives a batch at least that often (in seconds), even an empty one.
    `progress` counts the bytes of the logs as they are stored.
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
    ) -> None:
        super().__init__()
        self._encoding = _codec_name(encoding)
        self._names = ", ".join(map(_name_of, files))
        self._columns = columns
        self._clock = Clock(timezone, date_order, epoch_unit)
        self._drop_unknown = drop_unknown
        self._patience = patience
        self._progress = progress or (lambda count: None)
        self._report = Report(skip_bad=skip_bad)
        self._unread = self._resources.enter_context(closing(self._fields(files)))
        self._surveyed: Spool | tuple[()] = ()
        self._date_orders: dict[str, str] = {}
        self.position: tuple[str, int] | None = None
        """The log and the line of the last row that `batches` has dealt with."""

    @property
    def notes(self) -> list[str]:
        """What was assumed, skipped or left out: tell the person."""
        return self._report.notes

    @property
    def skipped(self) -> int:
        return self._report.skipped

    def infer_schema(self, *, spool_folder: StrPath | None = None, seconds: float | None = None) -> Schema:
        """A schema that holds every field of every line, or of those in the first `seconds` that have rows.

        The lines wait for `batches` in an encrypted temporary file.
        """
        survey = Survey(self._clock, self._report)
        self._surveyed = spool = self._resources.enter_context(Spool(spool_folder))
        started = time.monotonic()
        try:
            for fields in self._unread:
                started = started if survey.rows else time.monotonic()
                survey.add(fields)
                if fields:
                    spool.add(fields)
                if seconds is not None and survey.rows and time.monotonic() - started >= seconds:
                    break
        except BadLine:
            if seconds is None or not survey.rows:  # otherwise `batches` raises it, after these rows
                raise
        self._date_orders = survey.date_orders()
        schema = survey.schema()
        if not schema.columns:
            raise LogError(self._names, "no fields to make columns of; for an empty table, give --schema")
        return schema

    def batches(self, schema: Schema | LogSchema) -> Iterator[pa.RecordBatch]:
        """The rows, in the form that a writer takes."""
        target = schema if isinstance(schema, LogSchema) else LogSchema.of(schema)
        converter = Converter(target, self._clock, self._date_orders, self._drop_unknown, self._report)
        for fields in itertools.chain(self._surveyed, self._unread):
            for batch, part in converter.convert(fields):
                self.position = (part.log, int(part.lines[-1])) if part else self.position
                yield batch
        self._report.raise_fault()
        converter.finish()

    def _fields(self, files: Sequence[StrPath | BinaryIO]) -> Generator[Fields, None, None]:
        for file in files:
            log = _name_of(file)
            try:
                with ExitStack() as stack:
                    stream = (
                        stack.enter_context(open(file, "rb")) if isinstance(file, str | os.PathLike) else file
                    )
                    blocks = read_blocks(stream, self._progress, self._patience)
                    lines = LineReader(log, self._encoding, self._report).read(blocks)
                    yield from self._until_fault(read_fields(log, lines, self._columns, self._report))
            except OSError as error:
                raise LogError(log, error.strerror or str(error)) from error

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


def _codec_name(encoding: str | None) -> str | None:
    if encoding is None or encoding == KEEP_BYTES:
        return encoding
    try:
        b"\n\n\n\n".decode(encoding, "sixfs.mark")  # refuses codecs, such as zip, that are not for text
    except (LookupError, ValueError):
        raise InvalidInput(f"{encoding!r} is not an encoding such as cp1252, utf-16 or shift_jis") from None
    return codecs.lookup(encoding).name
