"""`sixfs query`: the questions that a mounted table answers, over many files and with no mount."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import click

from formats.ntcf import Type, answers
from formats.ntcf.filtering.filters import find_column
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.timeline import PERIODS, untimed_notes
from formats.ntcf.query.totals import FUNCTIONS
from formats.ntcf.vector import Block
from formats.storage.pending import created
from sixfs.cli import options, outputs
from sixfs.cli.answers import write_bars, write_parquet, write_text
from sixfs.cli.credential_options import Given, deferred_credential_options
from sixfs.cli.messages import say
from sixfs.cli.tables import Tables, cluster_at
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys.vault.finding import refuse_plaintext
from sixfs.signals import cleaning_up_first

FORMATS = ("csv", "jsonl", "parquet", "html")
SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".parquet": "parquet"}


@dataclass(frozen=True)
class Question:
    columns: str | None
    count: bool
    top: str | None
    timeline: str | None
    function: str
    measured: str | None
    limit: int | None

    @property
    def has_totals(self) -> bool:
        return not (self.top is None and self.timeline is None and self.measured is None)


@click.command("query")
@click.argument(
    "files", metavar="FILE_OR_FOLDER...", nargs=-1, required=True, type=click.Path(readable=False)
)
@click.option(
    "--where", "filters", metavar="FILTER", multiple=True, help="Only the rows that match. Repeatable."
)
@click.option("--columns", metavar="A,B", help="Only these columns, in this order.")
@click.option("--count", is_flag=True, help="Print the number of rows.")
@click.option("--top", metavar="COLUMN", help="Print a count, a tab and each value, most frequent first.")
@click.option(
    "--timeline",
    type=click.Choice(list(PERIODS), case_sensitive=False),
    help="Print a count for each period.",
)
@click.option("--sum", metavar="COLUMN", help="Give this column's sum in place of a count.")
@click.option("--avg", metavar="COLUMN", help="Or its average.")
@click.option("--min", metavar="COLUMN", help="Or its least value.")
@click.option("--max", metavar="COLUMN", help="Or its greatest value.")
@click.option("--distinct", metavar="COLUMN", help="Or the number of its distinct values.")
@click.option("--limit", metavar="N", type=click.IntRange(min=0), help="Only the first N rows of the answer.")
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="By default, OUT's suffix, or else csv. html is a report.",
)
@click.option("--typed", is_flag=True, help="In Parquet and JSON, give text columns of numbers as numbers.")
@click.option("--raw", is_flag=True, help="Put no ' before a value that a spreadsheet would run.")
@click.option("-o", "--output", metavar="OUT", default="-", type=click.Path(), help="Write to this file.")
@options.force
@click.option("--recursive", is_flag=True, help="In a folder, take the tables in SAFE and .slz files too.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@deferred_credential_options
def command(
    files: tuple[str, ...],
    filters: tuple[str, ...],
    format: str | None,
    typed: bool,
    raw: bool,
    output: str,
    force: bool,
    recursive: bool,
    scheduler: str | None,
    credentials: Given,
    **asked: Any,
) -> None:
    """Filter, count, sum or export the rows of NTCF files.

    A filter has = != < <= > >=, ~ (contains), a..b, in (...), has (a list holds), icontains, matches
    (a regular expression), is [not] null, and, or, not, and parentheses. "ip" and "port" mean any column of
    that type. A time can be now-15m, today or yesterday.

    Several files are one table, with their columns matched by name, and _file says where a row is from. A
    folder stands for the tables below it. Either can be a URL.

    \b
    Examples:
      sixfs query flows.ntcf --where 'ip=10.0.0.0/8 and dstport=20..25'
      sixfs query captures --where timestamp=2024-06-01 --top srcip --sum bytes --limit 10
      sixfs query captures --where dstport=22 --timeline hour
      sixfs query s3://bucket/captures -o report.html
      sixfs query flows.ntcf --columns timestamp,srcip,bytes -o flows.parquet
    """
    question = _question(**asked)
    format = _format(question, format, output)
    output = "-" if outputs.is_standard_output(output) else output
    tables = Tables(files, credentials, recursive=recursive)
    _refuse_to_overwrite(tables, output)
    if scheduler and tables.encoded:
        raise Failure(
            f"{tables.encoded[0].path}: workers read only plain tables, and never get a key", BAD_USAGE
        )

    with cluster_at(scheduler) as workers:
        selection = tables.selection(filters, workers)
        if question.count or format == "html":
            with tables.asking():
                text = f"{selection.count()}\n" if question.count else _report(selection, question)
            with _output(output, force, tables) as stream:
                stream.write(text.encode())
        else:
            with tables.asking():
                answer = _answer(selection, question, format, typed=typed and format in ("jsonl", "parquet"))
            with _output(output, force, tables) as stream:
                _write(replace(answer, blocks=_asked(answer, tables)), question, format, stream, raw=raw)
        sys.stdout.flush()
        with tables.asking():
            remarks = selection.store.remarks
            for note in notes_on(selection) + (untimed_notes(selection) if question.timeline else []):
                say(f"{tables.subject}: {note}" if tables.subject and note not in remarks else note)


def _question(**asked: Any) -> Question:
    measures = {function: column for function in FUNCTIONS if (column := asked.pop(function)) is not None}
    if len(measures) > 1:
        raise click.UsageError("give only one of --sum, --avg, --min, --max and --distinct")
    function, measured = measures.popitem() if measures else ("count", None)
    question = Question(**asked, function=function, measured=measured)
    if question.count + sum(asked[name] is not None for name in ("top", "timeline", "columns")) > 1:
        raise click.UsageError("give only one of --count, --top, --timeline and --columns")
    if measured is not None and (question.count or question.columns is not None):
        raise click.UsageError(f"--{function} stands alone, or with --top or --timeline")
    if question.count and question.limit is not None:
        raise click.UsageError("--count prints one number, so it takes no --limit")
    return question


def _format(question: Question, format: str | None, output: str) -> str:
    suffix, is_rows = os.path.splitext(output)[1].lower(), not (question.count or question.has_totals)
    format = format or ("html" if is_rows and suffix in (".html", ".htm") else SUFFIXES.get(suffix))
    if format == "parquet" and question.count:
        raise click.UsageError("--count prints a number, not Parquet")
    if format == "parquet" and outputs.is_standard_output(output) and sys.stdout.isatty():
        raise click.UsageError("Parquet is not for a terminal; name a file with -o")
    if format == "html" and not is_rows:
        raise click.UsageError("the report has a timeline and top values already; choose them with --columns")
    return format or ("tsv" if question.has_totals else "csv")


def _refuse_to_overwrite(tables: Tables, output: str) -> None:
    if output != "-" and os.path.exists(output):
        for file in tables.files:
            if os.path.exists(file.path) and os.path.samefile(file.path, output):
                raise Failure(f"{file.path}: is both an input and the output")


def _columns(selection: Selection, text: str | None) -> Sequence[int]:
    """`text` is a list of names with commas, or one name that has commas."""
    names = None
    if text is not None:
        names = [text] if text in selection.store.named.labels else list(map(str.strip, text.split(",")))
    return answers.columns_of(selection.store, names)


def _report(selection: Selection, question: Question) -> str:
    from sixfs.views.ntcf.report import TOP_VALUES, Report

    top_values = TOP_VALUES if question.limit is None else question.limit
    return Report(selection, _columns(selection, question.columns), top_values, has_links=False).html()


def _answer(selection: Selection, question: Question, format: str, *, typed: bool) -> answers.Answer:
    measure = answers.measure_of(selection.store, question.function, question.measured)
    if question.timeline:
        answer = answers.timeline(selection, measure, question.timeline, as_names=format == "tsv")
    elif question.has_totals:
        column = None if question.top is None else find_column(selection.store.named, question.top)
        answer = answers.top(selection, measure, column, typed=typed)
    else:
        answer = answers.rows(selection, _columns(selection, question.columns), typed=typed)
    return answer if question.limit is None else answer.first(question.limit)


def _asked(answer: answers.Answer, tables: Tables) -> Iterator[Block]:
    """A failure while the blocks are written is the table's, and not the output's."""
    with tables.asking():
        yield from answer.blocks


def _write(answer: answers.Answer, question: Question, format: str, stream: BinaryIO, *, raw: bool) -> None:
    is_for_a_person = format == "tsv" and stream.isatty()
    if format == "parquet":
        write_parquet(answer, stream)
    elif is_for_a_person and question.timeline and answer.types[0] is Type.UINT:
        write_bars(answer, stream)
    else:
        write_text(answer, format, stream, raw=raw or is_for_a_person)


@contextmanager
def _output(output: str, force: bool, tables: Tables) -> Iterator[BinaryIO]:
    """What came out of an encrypted table is for its owner alone, as with `unpack`."""
    if output == "-":
        yield sys.stdout.buffer
        return
    refuse_plaintext(output)
    outputs.keep_encrypted(output)
    mode = (0o600 if tables.encoded else 0o666) & outputs.mask_for(
        output, [file.path for file in tables.files]
    )
    with cleaning_up_first(), about(output), created(output, overwrite=force, mode=mode) as stream:
        yield stream
