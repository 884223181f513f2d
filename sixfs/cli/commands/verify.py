"""`sixfs verify`."""

import click

from formats.remote.urls import shown
from sixfs.cli import inputs, options
from sixfs.cli.batch import Batch, Item
from sixfs.cli.credential_options import credential_options
from sixfs.cli.progress import print_line, progress_bar
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault.access import Keyrings
from sixfs.views.kinds import KINDS, SIXCY


@click.command("verify")
@options.input_files
@options.codec_plugins
@credential_options
def command(files: tuple[str, ...], codec_plugins: tuple[str, ...], credentials: Credentials) -> int:
    """Check every checksum, hash and tag. A folder stands for the files of the four formats below it.

    The exit code is the highest of any file.

    \b
    Examples:
      sixfs verify photos.6cy flows.ntcf
      sixfs verify -p vault
    """
    batch = Batch(files, KINDS)
    keyrings = Keyrings(credentials, batch.subject)

    def verify(item: Item) -> None:
        with (
            inputs.opened(item.path, keyrings, codec_plugins) as (kind, source, context),
            progress_bar(shown(item.path), source.size) as progress,
        ):
            if kind is SIXCY:
                batch.check_archive(source, credentials)
            kind.module.verify(source, context, progress)
        print_line(f"{shown(item.path)}: ok")

    return batch.run("verifying", verify)
