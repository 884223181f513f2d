"""`sixfs lock`: who can open a SAFE file."""

from typing import Any

import click

from formats.remote.urls import is_url
from formats.safe.files import recovered
from formats.safe.locks.header import Header
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.steps import HpkeStep
from formats.safe.payload.layout import read_layout
from sixfs.cli import key_options, options
from sixfs.cli.batch import Batch, Item
from sixfs.cli.credential_options import credential_options
from sixfs.cli.key_options import lock_options
from sixfs.cli.messages import say
from sixfs.cli.progress import print_line
from sixfs.errors import about
from sixfs.fuse.control import being_written
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.readers import KnownKeys
from sixfs.keys.recipients import LockRequest
from sixfs.keys.relocking import Relocker
from sixfs.keys.vault.files import vault_key_id
from sixfs.keys.vault.keyfile import ID_SIZE
from sixfs.keys.vault.locating import Keyrings
from sixfs.keys.vault.pins import Pins
from sixfs.views.kinds import SAFE

safe_files = click.argument(
    "files", metavar="FILE.safe...", nargs=-1, required=True, type=click.Path(readable=False)
)
lock_out = click.option("--force", is_flag=True, help="Go on even if you could no longer open the file.")

readers = click.option(
    "--reader", "readers", metavar="PUBFILE", multiple=True, help="The public key of a reader who stays."
)


@click.group("lock")
def command() -> None:
    """Show or change who can open SAFE files. A folder stands for all the SAFE files below it.

    \b
    Examples:
      sixfs lock list notes.txt.safe
      sixfs lock add reports/ -r bob.pub
      sixfs lock rekey notes.txt.safe -r alice.pub
    """
    guard_secrets()


@command.command("list")
@safe_files
@options.recipient_files("A key to name, if a LOCK is for it.")
@credential_options
def list_locks(files: tuple[str, ...], recipients: tuple[str, ...], credentials: Credentials) -> int:
    """Number the LOCKs, and say what each needs. This takes no key, but names those in your key folder.

    \b
    Examples:
      sixfs lock list notes.txt.safe
      sixfs lock list reports/ -r bob.pub
    """
    batch, keys, pins = Batch(files, [SAFE]), credentials.known_keys(recipients), Pins.read()
    keyrings = Keyrings(credentials, batch.subject)

    def show(item: Item) -> None:
        with (
            about(item.path),
            recovered(item.path if is_url(item.path) else keyrings.stored_path(item.path)) as source,
        ):
            header = read_layout(source).header
        if not batch.is_single:
            print_line(f"{item.path}:")
        for number, lock in enumerate(header.locks, 1):
            text = (
                f"{lock}{_names(lock, header, keys, pins)}"
                if isinstance(lock, Lock)
                else f"not usable here: {lock}"
            )
            print_line(f"{'' if batch.is_single else '  '}{number}  {text}")

    return batch.run("listing", show, beside_output=True)


@command.command()
@safe_files
@key_options.ask_new
@key_options.new_file
@readers
@click.option(
    "--keep-key",
    "--force",
    is_flag=True,
    help="Keep the content key, and so give away any file that shares it.",
)
@lock_options
@credential_options
def add(files: tuple[str, ...], request: LockRequest, credentials: Credentials, **chosen: Any) -> int:
    """Add a LOCK for each recipient, or for a new passphrase. The credentials are those that open the file.

    The file gets a new content key, since other files may share the old one. That takes the public keys and
    passphrases of its readers.

    \b
    Examples:
      sixfs lock add notes.txt.safe reports/ -r bob.pub
      sixfs lock add notes.txt.safe --new-passphrase
    """
    if not (request.recipients or chosen["new_passphrase"] or chosen["new_passphrase_file"]):
        raise click.UsageError("give --recipient or a new passphrase")
    batch = Batch(files, [SAFE])
    relocker = _relocker(batch.subject, credentials, request=request, **chosen)
    return batch.run("adding", lambda item: _say_all(relocker.add(item.path)))


@command.command()
@click.argument("file", metavar="FILE.safe", type=click.Path(readable=False))
@click.argument("numbers", metavar="[NUMBER]...", nargs=-1, type=click.IntRange(1))
@options.recipient_files("The LOCKs that name this key.")
@readers
@click.option("--keep-key", is_flag=True, help="Keep the content key, which revokes nothing.")
@lock_out
@credential_options
def remove(
    file: str, numbers: tuple[int, ...], recipients: tuple[str, ...], credentials: Credentials, **chosen: Any
) -> None:
    """Remove LOCKs, by the numbers that 'list' shows or by key, and encrypt the file anew for the rest.

    That takes the public keys and passphrases of the readers who stay.

    \b
    Examples:
      sixfs lock remove notes.txt.safe 2
      sixfs lock remove notes.txt.safe -r bob.pub
    """
    if not (numbers or recipients):
        raise click.UsageError("give a LOCK's number, or --recipient")
    _say_all(_relocker(file, credentials, **chosen).remove(file, numbers, recipients))


@command.command()
@safe_files
@key_options.ask_new
@key_options.new_file
@options.recipients_only
@lock_out
@lock_options
@credential_options
def rekey(
    files: tuple[str, ...],
    recipients_only: bool,
    force: bool,
    request: LockRequest,
    credentials: Credentials,
    **new: Any,
) -> int:
    """Encrypt files under new keys, for your own credentials and the recipients given, and nobody else.

    A new passphrase takes the place of the one that opens the file. Swap and backup files are rekeyed too.

    \b
    Examples:
      sixfs lock rekey notes.txt.safe -r alice.pub
      sixfs lock rekey reports/ -p --new-passphrase
    """
    batch = Batch(files, [SAFE])
    relocker = _relocker(batch.subject, credentials, force=force, request=request, **new)
    return batch.run(
        "encrypting anew", lambda item: _say_all(relocker.rekey(item.path, own=not recipients_only))
    )


def _relocker(
    subject: str,
    credentials: Credentials,
    new_passphrase: bool = False,
    new_passphrase_file: str | None = None,
    **settings: Any,
) -> Relocker:
    new = key_options.wanted_passphrase(credentials, new_passphrase, new_passphrase_file)
    return Relocker(credentials, credentials.keyring(subject), being_written, new_passphrase=new, **settings)


def _names(lock: Lock, header: Header, keys: KnownKeys, pins: Pins) -> str:
    if (id := vault_key_id(header)) and (vaults := pins.paths_of(id[:ID_SIZE].hex())):
        return f"  the vault {vaults[0]}"
    ids = [step.id for step in lock.steps if isinstance(step, HpkeStep)]
    names = " + ".join(filter(None, (keys.name_of(id, header.config.hash) for id in ids)))
    return names and f"  {names}"


def _say_all(lines: list[str]) -> None:
    for line in lines:
        say(line)
