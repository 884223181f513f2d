"""`sixfs verify`."""

import click

from sixfs.cli import inputs, options
from sixfs.cli.key_options import credential_options
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure
from sixfs.keys.credentials import Credentials
from sixfs.text import printable


@click.command("verify")
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True, readable=False)
)
@options.codec_plugins
@credential_options
def command(files: tuple[str, ...], codec_plugins: tuple[str, ...], credentials: Credentials) -> int:
    """Check every checksum, hash and tag. The exit code is the highest of any file.

    \b
    Examples:
      sixfs verify photos.6cy flows.ntcf
      sixfs verify -p vault/*.safe
    """
    keyring, code = credentials.keyring(files[0] if len(files) == 1 else "these files"), 0
    for file in files:
        try:
            with (
                inputs.opened(file, keyring, codec_plugins) as (kind, source, context),
                progress_bar(file, source.size) as progress,
            ):
                kind.module.verify(source, context, progress)
        except Failure as failure:
            say(str(failure))
            code = max(code, failure.code)
        else:
            click.echo(f"{printable(file)}: ok")
    return code
