"""`sixfs unpack`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from formats.source import chunks
from formats.storage.pending import created, refuse_to_replace
from sixfs.cli import inputs, options
from sixfs.cli.extract import extract, total_size
from sixfs.cli.key_options import credential_options
from sixfs.cli.progress import progress_bar
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.tree.views.content import Content, Directory, File
from sixfs.tree.views.kinds import NTCF, SAFE, Kind, kind_by_name


@click.command("unpack")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    type=click.Path(allow_dash=True, readable=False),
    help="The file or folder to write; - is standard output.",
)
@options.force
@options.codec_plugins
@credential_options
def command(
    file: str, output: str | None, force: bool, codec_plugins: tuple[str, ...], credentials: Credentials
) -> None:
    """Decrypt, decompress or extract, with no mount.

    OUT defaults to FILE without its suffix. A table becomes JSON lines, or CSV if OUT ends in .csv.

    \b
    Examples:
      sixfs unpack photos.6cy -o ~/Pictures/trip
      sixfs unpack notes.txt.safe -o - | less
      sixfs unpack flows.ntcf -o flows.csv
    """
    guard_secrets()
    with inputs.opened(file, credentials.keyring(file), codec_plugins) as (kind, source, context):
        output = output or _default_output(file, kind)
        content: Content | None = kind.module.view(source, context)
        if isinstance(content, Directory) and kind is NTCF:
            content = content.lookup("rows.csv" if output.lower().endswith(".csv") else "rows.jsonl")
        if isinstance(content, Directory) and output != "-":
            with progress_bar(file, total_size(content)) as progress, _about_output(output):
                extract(content, output, overwrite=force, progress=progress)
        else:
            _write(
                _only_file(file, content),
                file,
                output,
                overwrite=force,
                mode=0o600 if kind is SAFE else 0o666,
            )


def _default_output(file: str, kind: Kind) -> str:
    if file == "-":
        return "-"
    if kind_by_name(os.path.basename(file)) is not kind:
        raise Failure(
            f"{file}: its name does not end in {kind.suffix}, so name the output with -o", BAD_USAGE
        )
    return file[: -len(kind.suffix)] + ".jsonl" * (kind is NTCF)


def _only_file(file: str, content: Content | None) -> File:
    while isinstance(content, Directory) and len(entries := list(content.entries())) == 1:
        content = entries[0][1]
    if not isinstance(content, File):
        raise Failure(f"{file}: only an archive of one file can go to standard output", BAD_USAGE)
    return content


def _write(content: File, file: str, output: str, *, overwrite: bool, mode: int) -> None:
    if output != "-":
        with about(output):
            refuse_to_replace(output, overwrite=overwrite)
        if file != "-" and os.path.exists(output) and os.path.samefile(file, output):
            raise Failure(f"{output}: this is the input; choose another name", BAD_USAGE)
    source = content.open()
    with (
        _about_output("standard output" if output == "-" else output),
        created(sys.stdout.buffer if output == "-" else output, overwrite=overwrite, mode=mode) as stream,
        progress_bar(file, source.size, beside_output=output == "-") as progress,
    ):
        for chunk in chunks(source):
            stream.write(chunk)
            progress(len(chunk))


@contextmanager
def _about_output(output: str) -> Iterator[None]:
    """Report an `OSError` under the output's name. A `FormatError` passes on, as it is the input's."""
    try:
        yield
    except OSError as error:
        with about(
            error.filename if isinstance(error.filename, str) and output in error.filename else output
        ):
            raise
