"""`sixfs compact`."""

import os

import click

from formats import FileSource, sixcy
from sixfs.actions.archives import refuse_if_mounted
from sixfs.cli import options
from sixfs.cli.credential_options import passphrase_options
from sixfs.cli.progress import print_line, progress_bar
from sixfs.errors import about
from sixfs.keys.archives import refuse_unless_encrypted
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets


@click.command("compact")
@click.argument("archive", type=click.Path(readable=False))
@options.codec_plugins
@passphrase_options
def command(archive: str, codec_plugins: tuple[str, ...], credentials: Credentials) -> None:
    """Write a .6cy archive anew, without what was deleted or replaced in it.

    The new archive needs room beside the old one until it takes its name. 'sixfs info' says beforehand how
    much this saves.

    \b
    Examples:
      sixfs compact photos.6cy
      sixfs compact private.6cy -p
    """
    guard_secrets()
    with about(archive):
        refuse_if_mounted(archive)
        with FileSource(archive) as file:
            refuse_unless_encrypted(file, credentials)
        with progress_bar(archive, os.path.getsize(archive)) as progress:
            passphrases = credentials.keyring(archive).passphrases
            saved = sixcy.compact(archive, passphrase=passphrases, plugins=codec_plugins, progress=progress)
    print_line(f"{archive}: {saved:,} bytes saved" if saved > 0 else f"{archive}: nothing to save")
