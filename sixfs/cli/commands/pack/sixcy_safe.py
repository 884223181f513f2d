"""`sixfs pack INPUT... -o X.6cy.safe`: both layers in one step, with no archive on the disk between them."""

import os
import sys
from io import BufferedReader
from typing import Any, BinaryIO, cast

import click

from formats import FileSource, sixcy
from sixfs.cli import options
from sixfs.cli.commands.pack import safe
from sixfs.cli.commands.pack.sixcy import ARCHIVE_OPTIONS, Packing, archive_options, inputs_argument
from sixfs.errors import about
from sixfs.views.kinds import SIXCY, kind_by_name


@click.command("pack")
@inputs_argument
@options.output
@options.force
@archive_options
@safe.encryption_options
def command(inputs: tuple[str, ...], output: str, force: bool, **chosen: Any) -> None:
    """Pack files and folders into an archive inside a SAFE file, which hides its names and hashes too.

    An INPUT that is an archive already, and stands alone, is only encrypted. 'sixfs mount --recursive'
    opens both layers.

    \b
    Examples:
      sixfs pack photos/ -o photos.6cy.safe -p
      sixfs pack src docs -o project.6cy.safe --solid -r alice.pub
    """
    packing = Packing.of(inputs, output, chosen)
    if len(inputs) == 1 and _is_archive(inputs[0]):
        if any(map(options.is_given, ARCHIVE_OPTIONS)):
            raise click.UsageError(f"{inputs[0]} is only encrypted, so it takes no option of a .6cy archive")
        safe.encrypt_file(inputs[0], output, force, **chosen)
        return
    with (
        safe.encrypted(inputs, output, force, **chosen) as stream,
        packing.naming_the_file(),
        sixcy.create(cast(BinaryIO, stream), settings=packing.settings) as writer,
    ):
        packing.add_to(writer)


def _is_archive(input: str) -> bool:
    if input == "-":
        return cast(BufferedReader, sys.stdin.buffer).peek(len(SIXCY.magic)).startswith(SIXCY.magic)
    if not os.path.isfile(input):
        return not os.path.isdir(input)  # a pipe with a name cannot be looked into
    with about(input), FileSource(input) as file:
        return (
            file.read_at(0, len(SIXCY.magic)) == SIXCY.magic or kind_by_name(os.path.basename(input)) is SIXCY
        )
