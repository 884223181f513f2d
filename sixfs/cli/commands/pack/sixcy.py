"""`sixfs pack INPUT... -o X.6cy`."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from formats import InvalidInput, Unsupported, sixcy
from formats.sixcy.codecs import BUILT_IN
from formats.sixcy.writing.partial import SUFFIX
from formats.sixcy.writing.trees import walk
from formats.source import Progress
from sixfs.cli import options
from sixfs.cli.credential_options import Given, deferred_credential_options
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about


@click.command("pack")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(allow_dash=True))
@options.output
@options.force
@click.option("--codec", type=click.Choice([codec.name for codec in BUILT_IN]), help="[default: zstd]")
@options.codec_plugins
@click.option("--level", type=int, help="1-19 for zstd, 0-11 for brotli, 0-9 for lzma.  [default: 3; lzma 6]")
@click.option("--chunk-size", type=options.SIZE, help="Files are cut into blocks this large.  [default: 1M]")
@click.option("--solid", is_flag=True, help="Let small files share blocks: smaller, but harder to recover.")
@click.option("--solid-size", type=options.SIZE, help="The most in one shared block.  [default: 4M]")
@click.option("--dedup/--no-dedup", default=True, help="Store equal chunks once.  [default: dedup]")
@click.option("--stdin-name", metavar="NAME", default="stdin", show_default=True, help="Of the INPUT '-'.")
@deferred_credential_options
def command(
    inputs: tuple[str, ...],
    output: str,
    force: bool,
    codec_plugins: tuple[str, ...],
    stdin_name: str,
    credentials: Given,
    **choices: Any,
) -> None:
    """Pack files and folders into a .6cy archive, with their modes, times and symlinks.

    A single folder becomes the archive's root; otherwise each INPUT keeps its last name. A passphrase
    encrypts the contents, but not the names, sizes or hashes.

    \b
    Examples:
      sixfs pack photos/ -o photos.6cy
      sixfs pack src docs -o project.6cy --solid --level 19
      pg_dump shop | sixfs pack - --stdin-name shop.sql -o shop.6cy -p
    """
    settings = _settings(codec_plugins, choices)
    if credentials["identity"] or credentials["sender"]:
        raise click.UsageError("a .6cy archive takes a passphrase, not keys; for keys, pack it into a .safe")
    former = _former_output(inputs, output)
    passphrase = _passphrase(credentials, inputs)
    with (
        _naming_the_file(output),
        progress_bar(output, _total_size(inputs) if sys.stderr.isatty() else None) as progress,
        sixcy.create(output, settings=settings, passphrase=passphrase, overwrite=force) as writer,
    ):
        for path in inputs:
            if path == "-":
                writer.add(stdin_name, sys.stdin.buffer, progress=progress)
            else:
                _add(writer, path, former, progress, alone=len(inputs) == 1)


def _settings(plugins: tuple[str, ...], choices: dict[str, Any]) -> sixcy.Settings:
    if len(plugins) > 1:
        raise click.UsageError("an archive is packed with one codec, so give one --codec-plugin")
    given = {name: value for name, value in choices.items() if value is not None}
    given["solid"] |= "solid_size" in given
    try:
        return sixcy.Settings(plugin=plugins[0] if plugins else None, **given)
    except (InvalidInput, Unsupported) as error:
        raise click.UsageError(str(error)) from None


def _former_output(inputs: tuple[str, ...], output: str) -> tuple[os.stat_result, ...]:
    """Return the status of the files that this pack would replace.

    None of them may be an input, and they are left out of a tree that holds them.
    """
    former = tuple(os.stat(path) for path in (output, output + SUFFIX) if os.path.exists(path))
    for path in inputs:
        with about(path):
            status = os.fstat(0) if path == "-" else os.stat(path)
        if any(os.path.samestat(status, other) for other in former):
            raise Failure(f"{path}: is an input, and would be replaced; choose another name for OUT")
    return former


def _passphrase(given: Given, inputs: tuple[str, ...]) -> bytes | None:
    if inputs.count("-") > 1:
        raise click.UsageError("standard input can be packed only once")
    if not any(given.values()):
        return None
    credentials = given.credentials()
    if len(credentials.sources) > 1:
        raise click.UsageError("a .6cy archive has one passphrase")
    return credentials.new_passphrase()


def _add(
    writer: sixcy.Writer, path: str, former: tuple[os.stat_result, ...], progress: Progress, *, alone: bool
) -> None:
    name = "" if alone else os.path.basename(os.path.abspath(path))
    for special in writer.add_path(path, name, exclude=former, progress=progress):
        say(f"{special}: left out, since it is a socket, a FIFO or a device")


def _total_size(inputs: tuple[str, ...]) -> int | None:
    if not all(path != "-" and (os.path.isfile(path) or os.path.isdir(path)) for path in inputs):
        return None
    statuses = (entry.status for path in inputs for entry in walk(path, ""))
    return sum(status.st_size for status in statuses if stat.S_ISREG(status.st_mode))


@contextmanager
def _naming_the_file(output: str) -> Iterator[None]:
    """An error is the archive's, unless it has the name of another file."""
    with about(output):
        try:
            yield
        except OSError as error:
            with about(error.filename or output):
                raise
