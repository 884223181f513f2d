"""`sixfs pack INPUT -o X.slz`."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from formats import InvalidInput, slz
from formats.source import CHUNK_SIZE
from sixfs.cli import options, outputs
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about


@click.command("pack")
@click.argument("inputs", metavar="INPUT", nargs=-1, required=True, type=click.Path(allow_dash=True))
@options.output
@options.force
@click.option(
    "--append", is_flag=True, help="Add to the end of OUT's content, or start OUT if it is missing."
)
@click.option("--level", type=int, metavar="0-9", default=6, show_default=True, help="As in xz.")
@click.option("--extreme", is_flag=True, help="Search harder, at the same level's memory.")
@click.option("--prefilter", type=click.Choice(slz.PREFILTERS), help="For samples (delta) or machine code.")
@click.option("--distance", type=int, metavar="1-256", help="Bytes in a sample; implies --prefilter delta.")
@click.option("--lc", type=int, metavar="0-8", help="Literal context bits.  [default: by prefilter]")
@click.option("--lp", type=int, metavar="0-4", help="Literal position bits.  [default: by prefilter]")
@click.option("--pb", type=int, metavar="0-4", help="Position bits.  [default: 2]")
@click.option("--dictionary", type=options.SIZE, help="A power of two from 64K to 1G.  [default: by level]")
@click.option(
    "--block-size", type=options.SIZE, help="Content in each block.  [default: twice the dictionary]"
)
@click.option("--single-block", is_flag=True, help="The smallest file, but one core to write and read it.")
@click.option("--threads", type=int, metavar="N", help="[default: all cores, within 1 GiB of memory]")
def command(inputs: tuple[str, ...], output: str, force: bool, append: bool, **chosen: Any) -> None:
    """Compress one file, or standard input if INPUT is '-'. '-o -.slz' is standard output.

    OUT gets the file's mode and times.

    \b
    Examples:
      sixfs pack big.log -o big.log.slz
      journalctl --since today | sixfs pack - -o journal.log.slz --append
      sixfs pack firmware.bin -o firmware.bin.slz --prefilter arm64 --level 9
      tar c src | sixfs pack - -o -.slz | ssh host 'cat > src.tar.slz'
    """
    if len(inputs) > 1 or (inputs[0] != "-" and os.path.isdir(inputs[0])):
        raise click.UsageError("a .slz holds one file: pack several into a .6cy, or pipe tar's output in")
    if append and (force or outputs.is_standard_output(output)):
        raise click.UsageError(
            f"--append cannot be combined with {'--force' if force else 'standard output'}"
        )
    try:
        settings = slz.Settings(**chosen)
    except InvalidInput as error:
        raise click.UsageError(str(error)) from None

    name = "standard input" if inputs[0] == "-" else inputs[0]
    with ExitStack() as stack:
        with about(name):
            content = stack.enter_context(open(0 if inputs[0] == "-" else name, "rb", buffering=0))
            status = os.fstat(content.fileno())
        if os.path.exists(output) and os.path.samestat(status, os.stat(output)):
            raise Failure(f"{output}: is also the input")
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
        progress = stack.enter_context(progress_bar(output, size))
        with about(output), _writer(inputs[0], output, settings, force=force, append=append) as writer:
            while piece := _read(content, name):
                writer.write(piece)
                progress(len(piece))


@contextmanager
def _writer(
    input: str, output: str, settings: slz.Settings, *, force: bool, append: bool
) -> Iterator[slz.Writer]:
    outputs.tell_of_decrypted([input], output)
    with ExitStack() as stack:
        if outputs.is_standard_output(output):
            yield stack.enter_context(slz.create(outputs.binary_output(), settings=settings))
        elif append:
            outputs.narrow(output, [input])
            mode = 0o666 & outputs.mask_for(output, [input])
            yield stack.enter_context(slz.append(output, settings=settings, mode=mode))
        else:
            if os.path.isfile(output) and not force:
                raise Failure(
                    f"{output}: already exists; add to it with --append, or replace it with --force"
                )
            outputs.keep_encrypted(output)
            stream = stack.enter_context(outputs.created_like(input, output, overwrite=force))
            yield stack.enter_context(slz.create(stream, settings=settings))


def _read(content: io.FileIO, name: str) -> bytes:
    with about(name):
        return os.read(content.fileno(), CHUNK_SIZE)
