"""`sixfs query`: the questions that a mounted table answers, over many files and with no mount."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

import click

from formats.ntcf.rendering.batches import batch_reader, with_numbers
from formats.ntcf.rendering.lines import CSV, JSONL, RAW_CSV, TSV, VALUES, Lines
from formats.storage.pending import created
from sixfs.cli import options
from sixfs.cli.tables import Result, Tables
from sixfs.errors import Failure, about
from sixfs.keys.vault.finding import refuse_plaintext

FORMATS = ("csv", "jsonl", "parquet")
SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".parquet": "parquet"}
STYLES = {"csv": CSV, "tsv": TSV, "jsonl": JSONL}
RAW_STYLES = {"csv": RAW_CSV, "tsv": VALUES, "jsonl": JSONL}


@click.command("query")
@click.argument("files", metavar="FILE.ntcf...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "--where", "filters", metavar="FILTER", multiple=True, help="Only the rows that match. Repeatable."
)
@click.option("--columns", metavar="A,B", help="Only these columns, in this order.")
@click.option("--count", is_flag=True, help="Print the number of rows.")
@click.option("--top", metavar="COLUMN", help="Print a count, a tab and each value, most frequent first.")
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="By default, OUT's suffix, or else csv.",
)
@click.option("--typed", is_flag=True, help="In Parquet and JSON, give text columns of numbers as numbers.")
@click.option("--raw", is_flag=True, help="Put no ' before a value that a spreadsheet would run.")
@click.option("-o", "--output", metavar="OUT", default="-", type=click.Path(), help="Write to this file.")
@options.force
def command(
    files: tuple[str, ...],
    filters: tuple[str, ...],
    columns: str | None,
    count: bool,
    top: str | None,
    format: str | None,
    typed: bool,
    raw: bool,
    output: str,
    force: bool,
) -> None:
    """Filter, count or export the rows of NTCF files.

    A filter has = != < <= > >=, ~ (contains), a..b, in (...), has (a list holds), icontains, matches
    (a regular expression), is [not] null, and, or, not, and parentheses. "ip" and "port" mean any column of
    that type. A time can be now-15m, today or yesterday. Several files are read in turn, and their
    columns are matched by name.

    \b
    Examples:
      sixfs query flows.ntcf --where 'ip=10.0.0.0/8 and dstport=20..25'
      sixfs query *.ntcf --where timestamp=2024-06-01 --count
      sixfs query flows.ntcf --where dstport=22 --top srcip | head
      sixfs query flows.ntcf --columns timestamp,srcip,bytes -o flows.parquet
    """
    if count + (top is not None) + (columns is not None) > 1:
        raise click.UsageError("give only one of --count, --top and --columns")
    format = format or SUFFIXES.get(os.path.splitext(output)[1].lower())
    if format == "parquet" and count:
        raise click.UsageError("--count prints a number, not Parquet")
    if format == "parquet" and output == "-" and sys.stdout.isatty():
        raise click.UsageError("Parquet is not for a terminal; name a file with -o")

    if top is not None and not format:
        format, raw = "tsv", raw or (output == "-" and sys.stdout.isatty())

    with ExitStack() as stack:
        tables = Tables(files, filters, stack)
        for path in files:
            if output != "-" and os.path.exists(output) and os.path.samefile(path, output):
                raise Failure(f"{path}: is both an input and the output")
        if count:
            with _output(output, force) as stream:
                stream.write(b"%d\n" % tables.count())
        else:
            typed = typed and format in ("jsonl", "parquet")
            result = tables.rows(columns, typed=typed) if top is None else tables.top(top, typed=typed)
            with _output(output, force) as stream:
                _write(result, format or "csv", stream, raw=raw)
        sys.stdout.flush()
        tables.say_notes()


@contextmanager
def _output(output: str, force: bool) -> Iterator[BinaryIO]:
    if output == "-":
        yield sys.stdout.buffer
    else:
        refuse_plaintext(output)
        with about(output), created(output, overwrite=force) as stream:
            yield stream


def _write(result: Result, format: str, stream: BinaryIO, *, raw: bool) -> None:
    if format == "parquet":
        from pyarrow import parquet

        batches = batch_reader(result.labels, result.types, result.blocks, number_types=result.number_types)
        with parquet.ParquetWriter(stream, batches.schema, compression="zstd") as writer:
            for batch in batches:
                writer.write_batch(batch)
    else:
        lines = Lines((RAW_STYLES if raw else STYLES)[format], result.labels)
        stream.write(lines.header)
        stream.writelines(lines.stream(with_numbers(block, result.number_types) for block in result.blocks))
