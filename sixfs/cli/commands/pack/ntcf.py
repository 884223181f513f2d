"""`sixfs pack LOG... -o X.ntcf`."""

import os
import stat
import sys
from typing import Any

import click

from formats import InvalidInput
from formats.ntcf.logs import Logs, load_schema
from formats.ntcf.logs.schemas import BUILT_IN_NAMES
from formats.ntcf.logs.times import DATE_ORDERS, EPOCH_UNITS
from formats.ntcf.writing import settings
from formats.storage import modes
from sixfs.cli import options, outputs
from sixfs.cli.credential_options import Given, deferred_credential_options
from sixfs.cli.log_files import LogFiles
from sixfs.cli.log_packing import CHECKPOINT_SECONDS, Job, Pace
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about
from sixfs.keys.vault.finding import vault_of
from sixfs.signals import stopped_by
from sixfs.views.kinds import kind_by_name

PATIENCE_SECONDS = 0.5
READING = (
    *("encoding", "columns", "log_format", "skip_bad", "drop_unknown"),
    *("time_column", "timezone", "year", "date_order", "epoch_unit"),
)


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
    help="The names for a table that has no header.",
)
@click.option(
    "--log-format", metavar="FORMAT", help="Of an access log, as in nginx's log_format or Apache's LogFormat."
)
@click.option(
    "--time",
    "time_column",
    metavar="COLUMN",
    help="The time that by/day and by/hour go by.  [default: detected]",
)
@click.option(
    "--year", type=int, help="Of the first line of a syslog that states none.  [default: by the file's time]"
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
@deferred_credential_options
def command(
    inputs: tuple[str, ...],
    output: str,
    force: bool,
    append: bool,
    checkpoint: int | None,
    schema: str | None,
    credentials: Given,
    **rest: Any,
) -> None:
    """Make a table of logs: JSON, CSV, TSV, Parquet, logfmt, syslog, Zeek, W3C, AWS or access logs.

    Each may be compressed with gzip, zstd, xz or bzip2, or be a .slz or SAFE file.

    \b
    Examples:
      sixfs pack eve.json.1.gz eve.json -o eve.ntcf
      sixfs pack access.log -o web.ntcf --schema web-access --inverted
      sixfs pack /var/log/auth.log -o auth.ntcf --timezone Europe/Berlin
      tail -F cowrie.json | sixfs pack - -o live.ntcf --append --schema honeypot --drop-unknown
    """
    if outputs.is_standard_output(output):
        raise click.UsageError("a table cannot go to standard output; name a file")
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

    log_files = LogFiles(credentials)
    secrecy = modes.PRIVATE if any(map(outputs.is_encrypted, inputs)) else modes.ANY
    mode = 0o666 & secrecy & outputs.mask_for(output, inputs)
    outputs.keep_encrypted(output)
    outputs.tell_of_decrypted(inputs, output)
    if append:
        outputs.narrow(output, inputs, secrecy)
    if "-" in inputs:
        log_files.refuse_if_a_sender_is_required("standard input")

    with progress_bar(output, None if any(map(kind_by_name, inputs)) else size) as progress:
        try:
            logs = Logs(
                *files,
                **reading,
                patience=PATIENCE_SECONDS if live else None,
                progress=progress,
                opener=log_files.open,
            )
        except InvalidInput as error:
            raise click.UsageError(str(error)) from None
        job = Job(logs, output, append, endless=size is None)
        try:
            with logs, about(output), stopped_by(job.stop):
                job.run(given, Pace(checkpoint) if live else None, overwrite=force, mode=mode, **rest)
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
        if name != "-" and not os.path.lexists(name) and vault_of(name):  # which may hide its name
            continue
        with about(name):
            found.append(os.fstat(0) if name == "-" else os.stat(name))
            if os.path.exists(output) and os.path.samestat(found[-1], os.stat(output)):
                raise Failure(f"{output}: is also an input")
    return sum(one.st_size for one in found) if all(stat.S_ISREG(one.st_mode) for one in found) else None
