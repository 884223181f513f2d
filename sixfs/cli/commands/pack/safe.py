"""`sixfs pack INPUT -o OUT.safe`."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click

from formats import safe
from formats.safe.config import DEFAULT_PROFILE, FIELDS, PROFILES
from formats.safe.files import Writer
from formats.source import CHUNK_SIZE
from formats.storage.pending import refuse_to_replace
from sixfs.cli import options, outputs
from sixfs.cli.credential_options import credential_options
from sixfs.cli.key_options import lock_options
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.packing import new_file
from sixfs.keys.recipients import LockRequest
from sixfs.keys.vault.finding import vault_of

NO_EPOCH = "none"


encryption_options = options.together(
    click.option(
        "--profile",
        type=click.Choice(list(PROFILES)),
        default=DEFAULT_PROFILE,
        show_default=True,
        help="The settings to start from.",
    ),
    click.option(
        "--aead", type=click.Choice(FIELDS["AEAD"]), metavar="NAME", help=", ".join(FIELDS["AEAD"]) + "."
    ),
    click.option("--block-size", type=options.SIZE, help="16K or 64K."),
    click.option("--hash", type=click.Choice(FIELDS["Hash"]), help="For key derivation."),
    click.option(
        "--key-epoch",
        type=click.Choice([*FIELDS["Key-Epoch"], NO_EPOCH]),
        metavar=f"0-63|{NO_EPOCH}",
        help="A new key for every 2^N blocks.",
    ),
    click.option("--lock-encoding", type=click.Choice(FIELDS["Lock-Encoding"]), help="Of the LOCKs."),
    click.option("--data-encoding", type=click.Choice(FIELDS["Data-Encoding"]), help="Of the payload."),
    options.recipients_only,
    lock_options,
    credential_options,
)


@click.command("pack")
@click.argument("input", type=click.Path(allow_dash=True, readable=False))
@options.output
@options.force
@encryption_options
def command(input: str, output: str, force: bool, **chosen: Any) -> None:
    """Encrypt a file, or standard input (-), for your own credentials and for each recipient.

    Your own are the passphrase and the --identity that you give, both needed if you give both, or else
    your default key. In a --recipient, the word 'passphrase' is a step that takes one. Inside a
    vault, the file is locked to the vault. '-o -.safe' is standard output.

    \b
    Examples:
      sixfs pack notes.txt -o notes.txt.safe -p
      sixfs pack plan.pdf -o plan.pdf.safe -r alice.pub -r bob.pub+bob-kem.pub
      pg_dump shop | sixfs pack - -o shop.sql.safe --profile streaming
    """
    if os.path.isdir(input):
        raise Failure(f"{input}: a SAFE file holds one file; for a folder, end OUT in .6cy.safe", BAD_USAGE)
    encrypt_file(input, output, force, **chosen)


def encrypt_file(input: str, output: str, force: bool, **chosen: Any) -> None:
    with about(input):
        stream = sys.stdin.buffer if input == "-" else open(input, "rb")  # noqa: SIM115
        status = os.fstat(stream.fileno())
    if os.path.exists(output) and os.path.samestat(status, os.stat(output)):
        raise Failure(f"{output}: this is the input; choose another name", BAD_USAGE)
    with (
        stream,
        encrypted([input], output, force, **chosen) as writer,
        progress_bar(output, status.st_size or None) as progress,
    ):
        while True:
            with about(input):
                chunk = stream.read(CHUNK_SIZE)
            if not chunk:
                break
            progress(writer.write(chunk))


@contextmanager
def encrypted(
    inputs: Sequence[str],
    output: str,
    force: bool,
    *,
    profile: str,
    recipients_only: bool,
    request: LockRequest,
    credentials: Credentials,
    **settings: Any,
) -> Iterator[Writer]:
    """The other arguments are those of `encryption_options`."""
    guard_secrets()
    config, path = _config(profile, settings, request), None if outputs.is_standard_output(output) else output
    with about(output):
        config.check_writable()
        if path:
            refuse_to_replace(path, overwrite=force)
    vault = vault_of(path) if path else None
    file = path or outputs.binary_output()
    mode = 0o666 & outputs.mask_for(f"{vault}/new" if vault else output, inputs)
    with (
        about(output),
        new_file(file, config, request, credentials, own=not recipients_only, overwrite=force, mode=mode) as (
            writer,
            who,
        ),
    ):
        yield writer
    say(f"{path or 'the output'} is locked to {who}")


def _config(profile: str, settings: dict[str, Any], request: LockRequest) -> safe.Config:
    """Apply the chosen settings to the profile, and adjust those that depend on them, unless chosen too.

    For example, `--aead chacha20-poly1305` needs a Key-Epoch, and `--hint` needs readable LOCKs.
    """
    chosen = {name: value for name, value in settings.items() if value is not None}
    config = replace(PROFILES[profile], **chosen)
    if chosen.get("key_epoch") == NO_EPOCH or ("key_epoch" not in chosen and config.cipher.derives_nonces):
        config = replace(config, key_epoch=None)
    elif config.key_epoch is None and config.aead == "chacha20-poly1305":
        config = replace(config, key_epoch=0)
    if request.needs_readable and "lock_encoding" not in chosen:
        config = replace(config, lock_encoding="readable")
    return config if options.is_given("profile") or "data_encoding" in chosen else config.adaptive()
