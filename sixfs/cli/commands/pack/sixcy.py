"""`sixfs pack INPUT... -o X.6cy`."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import click

from formats import InvalidInput, Unsupported, sixcy
from formats.sixcy.codecs import BUILT_IN
from formats.sixcy.writing.partial import SUFFIX
from formats.sixcy.writing.trees import walk
from sixfs.cli import options, outputs
from sixfs.cli.credential_options import Given, deferred_credential_options
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about
from sixfs.fuse import control
from sixfs.paths import is_within

inputs_argument = click.argument(
    "inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
archive_options = options.together(
    click.option("--codec", type=click.Choice([codec.name for codec in BUILT_IN]), help="[default: zstd]"),
    options.codec_plugins,
    click.option(
        "--level", type=int, help="1-19 for zstd, 0-11 for brotli, 0-9 for lzma.  [default: 3; lzma 6]"
    ),
    click.option(
        "--chunk-size", type=options.SIZE, help="Files are cut into blocks this large.  [default: 1M]"
    ),
    click.option(
        "--solid", is_flag=True, help="Let small files share blocks: smaller, but harder to recover."
    ),
    click.option("--solid-size", type=options.SIZE, help="The most in one shared block.  [default: 4M]"),
    click.option("--dedup/--no-dedup", default=True, help="Store equal chunks once.  [default: dedup]"),
    click.option(
        "--stdin-name", metavar="NAME", default="stdin", show_default=True, help="Of the INPUT '-'."
    ),
)
_SETTINGS = ("codec", "level", "chunk_size", "solid", "solid_size", "dedup")
ARCHIVE_OPTIONS = (*_SETTINGS, "codec_plugins", "stdin_name")


@click.command("pack")
@inputs_argument
@options.output
@options.force
@archive_options
@options.open_index
@deferred_credential_options
def command(
    inputs: tuple[str, ...], output: str, force: bool, open_index: bool, credentials: Given, **chosen: Any
) -> None:
    """Pack files and folders into a .6cy archive, with their modes, times and symlinks.

    A single folder becomes the archive's root; otherwise each INPUT keeps its last name. To encrypt it, end
    OUT in .6cy.safe. The format's own passphrase hides no names, sizes or hashes, and needs --open-index.

    \b
    Examples:
      sixfs pack photos/ -o photos.6cy
      sixfs pack src docs -o project.6cy --solid --level 19
      pg_dump shop | sixfs pack - --stdin-name shop.sql -o shop.6cy
    """
    if outputs.is_standard_output(output):
        raise click.UsageError("a .6cy archive cannot go to standard output, since its start is written last")
    packing = Packing.of(inputs, output, chosen)
    passphrase = _passphrase(credentials, output, open_index=open_index)
    if not passphrase:
        outputs.keep_encrypted(output)
        outputs.tell_of_decrypted(inputs, output)
    mode = 0o666 & outputs.mask_for(output, inputs)
    with (
        packing.naming_the_file(),
        sixcy.create(
            output, settings=packing.settings, passphrase=passphrase, overwrite=force, mode=mode
        ) as writer,
    ):
        packing.add_to(writer)


class Packing(NamedTuple):
    inputs: tuple[str, ...]
    output: str
    settings: sixcy.Settings
    stdin_name: str
    former: tuple[os.stat_result, ...]

    @classmethod
    def of(cls, inputs: tuple[str, ...], output: str, chosen: dict[str, Any]) -> "Packing":
        """This takes the values of `archive_options` out of `chosen`."""
        if inputs.count("-") > 1:
            raise click.UsageError("standard input can be packed only once")
        settings = _settings(chosen.pop("codec_plugins"), {name: chosen.pop(name) for name in _SETTINGS})
        return cls(inputs, output, settings, chosen.pop("stdin_name"), _former_output(inputs, output))

    def add_to(self, writer: sixcy.Writer) -> None:
        exclude = (*self.former, *_unlocked_mounts(self.inputs))
        total = _total_size(self.inputs, exclude) if sys.stderr.isatty() else None
        with progress_bar(self.output, total) as progress:
            for path in self.inputs:
                if path == "-":
                    writer.add(self.stdin_name, sys.stdin.buffer, progress=progress)
                    continue
                name = "" if len(self.inputs) == 1 else os.path.basename(os.path.abspath(path))
                for special in writer.add_path(path, name, exclude=exclude, progress=progress):
                    say(f"{special}: left out, since it is a socket, a FIFO or a device")

    @contextmanager
    def naming_the_file(self) -> Iterator[None]:
        """An error is the archive's, unless it has the name of another file."""
        with about(self.output):
            try:
                yield
            except OSError as error:
                with about(error.filename or self.output):
                    raise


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


def _passphrase(given: Given, output: str, *, open_index: bool) -> bytes | None:
    if given["identity"] or given["sender"]:
        raise click.UsageError("a .6cy archive takes a passphrase, not keys; for keys, end OUT in .6cy.safe")
    if not any(given.values()):
        if open_index:
            raise click.UsageError("--open-index needs a passphrase")
        return None
    from sixfs.keys.archives import refuse_open_index

    credentials = given.credentials()
    if len(credentials.sources) > 1:
        raise click.UsageError("a .6cy archive has one passphrase")
    if credentials.sources and not open_index:
        refuse_open_index(output)
    return credentials.new_passphrase()


def _unlocked_mounts(inputs: tuple[str, ...]) -> Iterator[os.stat_result]:
    """The roots of the mounts that decrypt, and lie below an input. One that is an input itself is wanted."""
    folders = {os.path.realpath(path) for path in inputs if os.path.isdir(path)}
    for mount in control.mounts():
        point = mount.mountpoint
        if point not in folders and any(is_within(point, folder) for folder in folders) and mount.decrypts():
            yield os.stat(point)
            say(f"{point}: left out, since it is a mount that decrypts; to pack it, name it as an input")


def _total_size(inputs: tuple[str, ...], exclude: tuple[os.stat_result, ...]) -> int | None:
    if not all(path != "-" and (os.path.isfile(path) or os.path.isdir(path)) for path in inputs):
        return None
    statuses = (entry.status for path in inputs for entry in walk(path, "", exclude))
    return sum(status.st_size for status in statuses if stat.S_ISREG(status.st_mode))
