"""`sixfs query`: the questions that a mounted table answers, over many files and with no mount."""

import os
import resource
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import click

from formats import FileSource, InvalidInput
from formats.cache import Cache
from formats.ntcf import Type
from formats.ntcf.outline import Outline
from formats.ntcf.query.filters import find_columns, parse_filter
from formats.ntcf.query.ranking import Counter, Ranking, counters_of
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering.batches import batch_reader
from formats.ntcf.rendering.lines import ROW_STYLES, TSV, Lines
from formats.ntcf.store import Store
from formats.ntcf.vector import Block
from formats.storage.pending import created
from sixfs.cli import options
from sixfs.cli.messages import say
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys.vault.finding import refuse_plaintext

FORMATS = ("csv", "jsonl", "parquet")
SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".parquet": "parquet"}
CACHE_SIZE = 48 << 20
_ALIKE = {Type.PORT: Type.UINT, Type.ENUM: Type.STRING}


@dataclass(frozen=True)
class Input:
    path: str
    selection: Selection


@dataclass(frozen=True)
class Result:
    labels: Sequence[str]
    types: Sequence[Type]
    blocks: Iterable[Block]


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
@click.option("-o", "--output", metavar="OUT", default="-", type=click.Path(), help="Write to this file.")
@options.force
def command(
    files: tuple[str, ...],
    filters: tuple[str, ...],
    columns: str | None,
    count: bool,
    top: str | None,
    format: str | None,
    output: str,
    force: bool,
) -> None:
    """Filter, count or export the rows of NTCF files.

    A filter has = != < <= > >=, ~ (contains), a..b, in (...), is [not] null, and, or, not, and
    parentheses. "ip" and "port" mean any column of that type. Several files are read in turn, and
    their columns are matched by name.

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

    with ExitStack() as stack:
        inputs = _open(files, filters, output, stack)
        if count:
            with _output(output, force) as stream:
                stream.write(b"%d\n" % sum(about(one.path)(one.selection.count)() for one in inputs))
            return
        result = _rows(inputs, columns) if top is None else _top(inputs, top)
        with _output(output, force) as stream:
            _write(result, format or ("csv" if top is None else "tsv"), stream)


def _open(files: Sequence[str], filters: Sequence[str], output: str, stack: ExitStack) -> list[Input]:
    """Open every file first, so that a wrong name or filter is found before anything is written."""
    _soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    cache, inputs = Cache(CACHE_SIZE), []
    for path in files:
        with about(path):
            store = Store(Outline(stack.enter_context(FileSource(path))), cache)
            if output != "-" and os.path.exists(output) and os.path.samefile(path, output):
                raise InvalidInput("is both an input and the output")
        selection = Selection(store)
        with _asking(path):
            for text in filters:
                selection = selection.narrowed(parse_filter(text, store.footer))
        if store.outline.recovery:
            say(f"{path}: {store.outline.recovery}")
        inputs.append(Input(path, selection))
    return inputs


@contextmanager
def _asking(path: str) -> Iterator[None]:
    """A question that does not fit the file is bad usage."""
    try:
        yield
    except InvalidInput as error:
        raise Failure(f"{path}: {error}", BAD_USAGE) from error


def _align(
    inputs: list[Input], names: Sequence[str] | None
) -> tuple[list[str], list[Type], list[Sequence[int]]]:
    """The labels and types that the first file gives these columns, and where each file has them."""
    first = inputs[0].selection.store.schema
    with _asking(inputs[0].path):
        chosen = find_columns(first, names)
    labels, types = [first.labels[i] for i in chosen], [first.columns[i].type for i in chosen]
    positions = []
    for one in inputs:
        schema = one.selection.store.schema
        with about(one.path):
            if names is None and (odd := sorted(set(schema.labels) ^ set(labels))):
                raise InvalidInput(
                    f"its columns differ from those of {inputs[0].path} in {', '.join(odd[:10])};"
                    " choose shared ones with --columns"
                )
            positions.append(find_columns(schema, labels))
            for label, wanted, position in zip(labels, types, positions[-1], strict=True):
                type = schema.columns[position].type
                if _ALIKE.get(type, type) is not _ALIKE.get(wanted, wanted):
                    raise InvalidInput(f"column {label} has type {type}, but {wanted} in {inputs[0].path}")
    return labels, types, positions


def _rows(inputs: list[Input], columns: str | None) -> Result:
    names = None
    if columns is not None:
        is_one_name = columns in inputs[0].selection.store.schema.labels
        names = [columns] if is_one_name else [name.strip() for name in columns.split(",")]
    labels, types, positions = _align(inputs, names)

    def blocks() -> Iterator[Block]:
        for one, chosen in zip(inputs, positions, strict=True):
            with about(one.path):
                yield from one.selection.blocks(chosen)

    return Result(labels, types, blocks())


def _top(inputs: list[Input], column: str) -> Result:
    (label,), (type,), positions = _align(inputs, [column])
    counters: list[Counter] = [
        about(one.path)(counter)
        for one, (position,) in zip(inputs, positions, strict=True)
        for counter in counters_of(one.selection, position)
    ]
    ranking = Ranking(type, lambda: counters, inputs[0].selection.store.cache, object())

    def blocks() -> Iterator[Block]:
        with about(inputs[0].path):
            yield from ranking.blocks()

    return Result(["rows" if label == "count" else "count", label], [Type.UINT, type], blocks())


@contextmanager
def _output(output: str, force: bool) -> Iterator[BinaryIO]:
    if output == "-":
        yield sys.stdout.buffer
    else:
        refuse_plaintext(output)
        with about(output), created(output, overwrite=force) as stream:
            yield stream


def _write(result: Result, format: str, stream: BinaryIO) -> None:
    if format == "parquet":
        from pyarrow import parquet

        batches = batch_reader(result.labels, result.types, result.blocks)
        with parquet.ParquetWriter(stream, batches.schema, compression="zstd") as writer:
            for batch in batches:
                writer.write_batch(batch)
    else:
        lines = Lines(ROW_STYLES.get(format, TSV), result.labels)
        stream.write(lines.header)
        stream.writelines(lines.stream(result.blocks))
