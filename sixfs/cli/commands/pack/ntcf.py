"""`sixfs pack LOG... -o X.ntcf`."""

import os
import signal
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click
import pyarrow as pa

from formats import InvalidInput
from formats.ntcf import create
from formats.ntcf.logs import LogError, Logs, load_schema
from formats.ntcf.logs.report import BadLine
from formats.ntcf.logs.schemas import BUILT_IN_NAMES, LogSchema
from formats.ntcf.logs.times import DATE_ORDERS, EPOCH_UNITS
from formats.ntcf.schema import Schema
from formats.ntcf.writing import settings
from formats.ntcf.writing.writer import Writer
from sixfs.cli import options
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about

CHECKPOINT_SECONDS = 5
FOOTER_BYTES_PER_SECOND = 1024
"""Each checkpoint repeats the whole footer, so by default they get rarer as it grows."""
PATIENCE_SECONDS = 0.5
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

READING = ("encoding", "columns", "timezone", "date_order", "epoch_unit", "skip_bad", "drop_unknown")


@click.command("pack")
@click.argument("inputs", metavar="LOG...", nargs=-1, required=True, type=click.Path(allow_dash=True))
@options.output
@options.force
@click.option("--append", is_flag=True, help="Add to OUT, or start it if it is missing.")
@click.option(
    "--checkpoint",
    type=options.DURATION,
    help=f"With --append, commit the rows this often.  [default: {CHECKPOINT_SECONDS}s or more from a pipe; "
    "once, at the end, from files]",
)
@click.option(
    "--schema", metavar="NAME|FILE", help=f"{', '.join(BUILT_IN_NAMES)} or a JSON file.  [default: inferred]"
)
@click.option("--skip-bad", is_flag=True, help="Count the lines that cannot be stored, and go on.")
@click.option("--drop-unknown", is_flag=True, help="Leave out the fields that the schema has no column for.")
@click.option(
    "--columns",
    metavar="A,B",
    callback=lambda ctx, param, value: None if value is None else [name.strip() for name in value.split(",")],
    help="The names for a CSV or TSV file that has no header.",
)
@click.option(
    "--encoding", metavar="NAME", help="Such as cp1251; 'bytes' stores text as it is.  [default: detected]"
)
@click.option(
    "--timezone", metavar="ZONE", help="Of times without an offset, such as Europe/Berlin.  [default: UTC]"
)
@click.option("--date-order", type=click.Choice(DATE_ORDERS), help="Of dates such as 01/02/2024.")
@click.option(
    "--epoch-unit",
    type=click.Choice(list(EPOCH_UNITS)),
    help="Of times that are numbers.  [default: by size]",
)
@click.option("--inverted", is_flag=True, help="Add inverted indexes: a larger file, and quicker look-ups.")
@click.option("--codec", type=click.Choice(list(settings.CODECS)), default="zstd", show_default=True)
@click.option(
    "--level",
    type=click.IntRange(1, settings.MAX_ZSTD_LEVEL),
    default=settings.ZSTD_LEVEL,
    show_default=True,
    help="For zstd.",
)
@click.option(
    "--segment-rows",
    type=click.IntRange(1, settings.MAX_SEGMENT_ROWS),
    default=settings.SEGMENT_ROWS,
    show_default=True,
)
def command(
    inputs: tuple[str, ...],
    output: str,
    force: bool,
    append: bool,
    checkpoint: int | None,
    schema: str | None,
    **rest: Any,
) -> None:
    """Make a table of logs: JSON lines, CSV, TSV, Zeek logs or access logs, plain or gzip.

    \b
    Examples:
      sixfs pack eve.json.1.gz eve.json -o eve.ntcf
      sixfs pack access.log -o web.ntcf --schema web-access --inverted
      tail -F cowrie.json | sixfs pack - -o live.ntcf --append --schema honeypot --drop-unknown
    """
    if append and force:
        raise click.UsageError("--append and --force cannot be combined")
    if checkpoint and not append:
        raise click.UsageError("--checkpoint needs --append")
    size = _check_files(inputs, output, may_exist=append or force)
    with about(schema or output):
        given = None if schema is None else load_schema(schema)
    live = append and (size is None or checkpoint is not None)
    reading = {name: rest.pop(name) for name in READING}
    files = [sys.stdin.buffer if name == "-" else name for name in inputs]

    with progress_bar(output, size) as progress:
        try:
            logs = Logs(*files, **reading, patience=PATIENCE_SECONDS if live else None, progress=progress)
        except InvalidInput as error:
            raise click.UsageError(str(error)) from None
        job = Job(logs, output, append, endless=size is None)
        try:
            with logs, about(output), job.stoppable():
                job.run(given, Pace(checkpoint) if live else None, overwrite=force, **rest)
        except KeyboardInterrupt:
            raise Failure(f"{output}: interrupted; {job.outcome}", 128 + job.signal) from None
        except Failure as failure:
            if not append:
                raise
            raise Failure(f"{failure}; {job.outcome}", failure.code) from None
    if append:
        say(f"{output}: {job.outcome}")


def _check_files(inputs: tuple[str, ...], output: str, *, may_exist: bool) -> int | None:
    """Check the files before any long work. Return the inputs' total size, or None if one is a pipe."""
    with about(output):
        os.stat(os.path.dirname(output) or ".")
        if os.path.lexists(output) and not may_exist:
            raise Failure(f"{output}: already exists; add to it with --append, or replace it with --force")
    found = []
    for name in inputs:
        with about(name):
            found.append(os.fstat(0) if name == "-" else os.stat(name))
            if os.path.exists(output) and os.path.samestat(found[-1], os.stat(output)):
                raise Failure(f"{output}: is also an input")
    return sum(one.st_size for one in found) if all(stat.S_ISREG(one.st_mode) for one in found) else None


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
                batches = self._logs.batches(given or writer.schema)
                if pace:
                    self._follow(writer, batches, pace)
                else:
                    writer.write(batches)
                    self._commit(writer)
        except LogError as error:
            skippable = isinstance(error, BadLine) and " --" not in str(error)
            raise Failure(f"{error.log}: {error}{' (--skip-bad goes on)' if skippable else ''}") from None
        self._say_notes()
        if self._logs.skipped:
            say(f"skipped {_counted(self._logs.skipped, 'bad line')}")
        if pace and self._asked_to_stop:
            raise KeyboardInterrupt

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """A signal never splits a commit, and the first one lets a pipe's last rows be committed."""

        def stop(number: int, frame: object) -> None:
            patient = self._committing or (self._following and not self._asked_to_stop)
            self.signal, self._asked_to_stop = number, True
            if not patient:
                raise KeyboardInterrupt

        heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
        before = {number: signal.signal(number, stop) for number in heeded}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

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
            size = _counted(writer.abandoned_bytes, "byte")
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
            self.outcome = f"added {_counted(writer.rows_committed, 'row')}, up to line {line} of {log}"
        self._committing = not self._following  # with no more rows to come, it is too late to stop

    def _say_notes(self) -> None:
        notes = self._logs.notes
        for note in notes[self._notes_said :]:
            say(note)
        self._notes_said = len(notes)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
