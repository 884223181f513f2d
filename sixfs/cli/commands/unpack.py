"""`sixfs unpack`."""

import os
from functools import partial

import click

from sixfs.cli import options
from sixfs.cli.batch import Batch, Item
from sixfs.cli.credential_options import credential_options
from sixfs.cli.outputs import is_standard_output
from sixfs.cli.unpacking import Unpacker
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.vault.access import Keyrings
from sixfs.views.kinds import KINDS


@click.command("unpack")
@options.input_files
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    type=click.Path(allow_dash=True, readable=False),
    help="The file or folder to write; - is standard output.",
)
@options.force
@options.verify_late
@options.codec_plugins
@credential_options
def command(
    files: tuple[str, ...],
    output: str | None,
    force: bool,
    verify_late: bool,
    codec_plugins: tuple[str, ...],
    credentials: Credentials,
) -> int:
    """Decrypt, decompress or extract, with no mount.

    OUT defaults to FILE without its suffix. A table becomes JSON lines, or CSV if OUT ends in .csv. With
    several files, or a folder of them, OUT is a folder. If a part is lost, the exit code is 4.

    \b
    Examples:
      sixfs unpack photos.6cy -o ~/Pictures/trip
      sixfs unpack notes.txt.safe -o - | less
      sixfs unpack flows.ntcf -o flows.csv
      sixfs unpack ~/vault -o /dev/shm/plain
    """
    guard_secrets()
    batch = Batch(files, KINDS)
    check_archive = partial(batch.check_archive, credentials=credentials)
    unpacker = Unpacker(
        Keyrings(credentials, batch.subject), codec_plugins, force, verify_late, check_archive
    )
    is_piped = output is not None and is_standard_output(output)

    def unpack(item: Item) -> None:
        if batch.is_single or output is None or is_piped:
            unpacker.unpack(item.path, output)
        else:
            unpacker.unpack(item.path, into=os.path.join(output, os.path.dirname(item.name)))

    batch.run("unpacking", unpack, beside_output=is_piped)
    for failure in unpacker.make_symlinks():
        batch.failed(failure)
    return batch.code
