"""`sixfs keygen`."""

import os

import click

from formats.safe import Identity
from formats.safe.locks.keys import KEMS, X25519
from formats.safe.locks.serialization import protected_pem
from formats.storage.pending import created
from sixfs.cli.credential_options import passphrase_options
from sixfs.cli.messages import say
from sixfs.cli.outputs import is_standard_output
from sixfs.errors import Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault.finding import refuse_plaintext


@click.command("keygen")
@click.option(
    "--kem", type=click.Choice(list(KEMS)), default=X25519, show_default=True, help="The kind of key."
)
@click.option(
    "-o", "--output", metavar="FILE", type=click.Path(), help="Where to put it, if not as your default key."
)
@passphrase_options
def command(kem: str, output: str | None, credentials: Credentials) -> None:
    """Make a key pair for SAFE files.

    FILE stays private, and FILE.pub is to give to others. With no FILE it becomes your default key, which
    sixfs uses unasked. A key is never replaced. With a passphrase, FILE is encrypted.

    \b
    Examples:
      sixfs keygen -p
      sixfs keygen --kem ml-kem-768 -o me-kem
    """
    if output is None:
        with about(folder := keyfiles.keys_folder()):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        output = str(folder / keyfiles.DEFAULT_KEY)
    if is_standard_output(output):
        raise click.UsageError("a key pair is two files, so it cannot go to standard output")
    refuse_plaintext(output)
    for path in (output, f"{output}.pub"):
        if os.path.lexists(path):
            raise Failure(f"{path}: already exists, and a key is never replaced; choose another name with -o")
    identity, passphrase = Identity.generate(kem), credentials.new_passphrase()
    private = protected_pem(identity, passphrase) if passphrase else identity.pem()
    for path, pem, mode in [(output, private, 0o600), (f"{output}.pub", identity.public.pem(), 0o644)]:
        with about(path), created(path, mode=mode) as file:
            file.write(pem)
    say(f"wrote {output} and {output}.pub; keep a copy of the first, since nothing else opens its files")
