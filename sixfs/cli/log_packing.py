"""One run of `sixfs pack` into a table: its checkpoints, its signals, and what it says at the end."""

import os
import signal
import textwrap
import time
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import pyarrow as pa

from formats.ntcf import create
from formats.ntcf.logs import LogError, Logs
from formats.ntcf.logs.report import BadLine, Misfit
from formats.ntcf.logs.schemas import LogSchema
from formats.ntcf.schema import Schema, Type
from formats.ntcf.writing.writer import Writer
from sixfs.cli.messages import say
from sixfs.errors import Failure
from sixfs.text import counted

CHECKPOINT_SECONDS = 5
FOOTER_BYTES_PER_SECOND = 1024
"""Each checkpoint repeats the whole footer, so by default they get rarer as it grows."""
NAMED_COLUMNS = 200
SUMMARY_WIDTH = 110


class Pace:
    """When the next checkpoint is due."""

    def __init__(self, seconds: int | None) -> None:
        self.seconds = seconds or CHECKPOINT_SECONDS
        self._stretches = seconds is None
        self._last = time.monotonic()

    def is_due(self, footer_size: int) -> bool:
        wait = max(self.seconds, footer_size / FOOTER_BYTES_PER_SECOND if self._stretches else 0)
        if due := time.monotonic() - self._last >= wait:
            self._last = time.monotonic()
        return due


class Job:
    """One run, and how far it has come."""

    def __init__(self, logs: Logs, output: str, append: bool, *, endless: bool) -> None:
        self.signal: int = signal.SIGINT
        self._logs = logs
        self._output = output
        self._append = append
        self._endless = endless
        self.outcome = "no rows were added" if append else "nothing was written"
        self._notes_said = 0
        self._following = self._committing = self._asked_to_stop = False

    def run(self, given: LogSchema | None, pace: Pace | None, **writing: Any) -> None:
        """With a `pace`, rows are committed as they come.

        Without one, all or none are committed at the end.
        """
        try:
            with ExitStack() as stack:
                writer = self._open(stack, given.schema if given else self._inferred(pace), writing)
                batches = self._logs.batches(given or writer.schema, coded=True)
                if pace:
                    self._follow(writer, batches, pace)
                else:
                    writer.write(batches)
                    self._commit(writer)
        except LogError as error:
            raise Failure(f"{error.log}: {error}{self._remedy(error, given)}") from None
        self._say_notes()
        if self._logs.skipped:
            say(f"skipped {counted(self._logs.skipped, 'bad line')}")
        self._summarise(writer)
        if pace and self._asked_to_stop:
            raise KeyboardInterrupt

    def stop(self, number: int, frame: object) -> None:
        """A signal never splits a commit, and the first one lets a pipe's last rows be committed."""
        patient = self._committing or (self._following and not self._asked_to_stop)
        self.signal, self._asked_to_stop = number, True
        if not patient:
            raise KeyboardInterrupt

    def _inferred(self, pace: Pace | None) -> Schema | None:
        if self._append and os.path.lexists(self._output):
            return None
        folder = os.path.dirname(self._output) or "."
        seconds = pace.seconds if pace and self._endless else None
        return self._logs.infer_schema(spool_folder=folder, seconds=seconds)

    def _open(self, stack: ExitStack, schema: Schema | None, writing: dict[str, Any]) -> Writer:
        try:
            writer = stack.enter_context(
                create(self._output, schema, append=self._append, wait=False, **writing)
            )
        except BlockingIOError:
            say(f"{self._output}: waiting for another process to finish appending")
            writer = stack.enter_context(create(self._output, schema, append=True, **writing))
        if writer.abandoned_bytes:
            size = counted(writer.abandoned_bytes, "byte")
            say(f"{self._output}: its end is unfinished or damaged; the last {size} stay unread")
        return writer

    def _follow(self, writer: Writer, batches: Iterable[pa.RecordBatch], pace: Pace) -> None:
        self._following = True
        try:
            for batch in batches:
                writer.write(batch)
                if self._asked_to_stop and not len(batch):  # an empty batch ends each block that was read
                    break
                if pace.is_due(writer.footer_size):
                    self._commit(writer)
                    self._say_notes()
        except LogError:
            self._commit(writer)
            raise
        self._commit(writer)

    def _commit(self, writer: Writer) -> None:
        self._committing = True
        writer.checkpoint()
        if self._append and writer.rows_committed and self._logs.position:
            log, line = self._logs.position
            self.outcome = f"added {counted(writer.rows_committed, 'row')}, up to line {line} of {log}"
        self._committing = not self._following  # with no more rows to come, it is too late to stop

    def _remedy(self, error: LogError, given: LogSchema | None) -> str:
        if isinstance(error, Misfit) and self._append and not given:
            return (
                " (a table's columns cannot change: to lose nothing, pack this log into a new table, "
                "and name both to 'sixfs query')"
            )
        if isinstance(error, BadLine) and error.is_typical and not isinstance(error, Misfit):
            return (
                f" (most lines after it are bad too, if this is {self._logs.kinds[-1]})"
                if self._logs.kinds
                else ""
            )
        return " (--skip-bad goes on)" if isinstance(error, BadLine) and " --" not in str(error) else ""

    def _summarise(self, writer: Writer) -> None:
        schema, kinds = writer.schema, " and ".join(self._logs.kinds) or "an empty log"
        by = (
            "no time column"
            if schema.time_column is None
            else f"time column {schema.labels[schema.time_column]}"
        )
        say(f"{self._output}: {counted(writer.rows_committed, 'row')} from {kinds}; {by}")
        for type in Type:
            labels = [
                label for label, one in zip(schema.labels, schema.columns, strict=True) if one.type is type
            ]
            more = [f"and {len(labels) - NAMED_COLUMNS:,} more"] if len(labels) > NAMED_COLUMNS else []
            names = ", ".join(labels[:NAMED_COLUMNS] + more)
            for line in textwrap.wrap(
                names, SUMMARY_WIDTH - 20, break_long_words=False, break_on_hyphens=False
            ):
                say(f"  {type!s:9}  {line}")

    def _say_notes(self) -> None:
        notes = self._logs.notes
        for note in notes[self._notes_said :]:
            say(note)
        self._notes_said = len(notes)
