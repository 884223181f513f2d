"""`sixfs verify`."""

import click

from formats.remote.urls import is_url, shown
from sixfs.actions.vault import inspection
from sixfs.cli import inputs, options
from sixfs.cli.batch import Batch, Item, subject_of
from sixfs.cli.credential_options import vault_credential_options
from sixfs.cli.messages import say
from sixfs.cli.progress import print_line, progress_bar
from sixfs.errors import Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault.locating import Keyrings, Located
from sixfs.views.kinds import KINDS, SIXCY


@click.command("verify")
@options.input_files
@options.codec_plugins
@vault_credential_options
def command(files: tuple[str, ...], codec_plugins: tuple[str, ...], credentials: Credentials) -> int:
    """Check every checksum, hash and tag. A folder stands for the files of the four formats below it.

    In a vault, it names every entry that is damaged, foreign, plain or rolled back. The exit code is the
    highest of any file.

    \b
    Examples:
      sixfs verify photos.6cy flows.ntcf
      sixfs verify -p vault
    """
    keyrings = Keyrings(credentials, subject_of(files), may_write=False)
    batch = Batch(files, KINDS, keyrings)

    def verify_in_vault(place: Located) -> None:
        for path, finding in inspection.verify(place, progress_bar):
            if isinstance(finding, Failure):
                batch.failed(finding)
            elif finding:
                say(f"{path}: {finding}")
            else:
                print_line(f"{path}: ok")

    def verify(item: Item) -> None:
        if place := item.vault or (item.path != "-" and not is_url(item.path) and keyrings.locate(item.path)):
            with about(item.path):
                verify_in_vault(place)
            return
        with (
            inputs.opened(item.path, keyrings, codec_plugins) as (kind, source, context),
            progress_bar(shown(item.path), source.size) as progress,
        ):
            if kind is SIXCY:
                batch.check_archive(source, credentials)
            kind.module.verify(source, context, progress)
        print_line(f"{shown(item.path)}: ok")

    return batch.run("verifying", verify)
