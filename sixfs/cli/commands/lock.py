"""`sixfs lock`: who can open a SAFE file."""

from dataclasses import replace
from typing import Any

import click

from formats import FormatError, safe
from formats.safe.locks.recipients import new_envelope, with_locks
from sixfs.cli.key_options import credential_options, lock_options
from sixfs.cli.messages import say
from sixfs.errors import Failure, about
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.recipients import LockRequest, locks_for
from sixfs.text import printable

safe_file = click.argument("file", metavar="FILE.safe", type=click.Path(readable=False))
ask_new = click.option("--new-passphrase", is_flag=True, help="Ask for a new passphrase.")
new_file = click.option(
    "--new-passphrase-file", metavar="FILE", type=click.Path(), help="Read a new passphrase."
)


@click.group("lock")
def command() -> None:
    """Show or change who can open a SAFE file.

    \b
    Examples:
      sixfs lock list notes.txt.safe
      sixfs lock add notes.txt.safe -r bob.pub
      sixfs lock rekey notes.txt.safe -r alice.pub
    """
    guard_secrets()


@command.command("list")
@safe_file
def list_locks(file: str) -> None:
    """Number the LOCKs, and say what each needs. This takes no key.

    \b
    Example:
      sixfs lock list notes.txt.safe
    """
    with about(file):
        locks = safe.info(file)["locks"]
    for number, lock in enumerate(locks, 1):
        click.echo(f"{number}  {printable(lock)}")


@command.command()
@safe_file
@ask_new
@new_file
@lock_options
@credential_options
def add(file: str, request: LockRequest, credentials: Credentials, **new: Any) -> None:
    """Add a LOCK for each recipient, or for a new passphrase. The credentials are those that open the file.

    \b
    Examples:
      sixfs lock add notes.txt.safe -r bob.pub
      sixfs lock add notes.txt.safe --new-passphrase
    """
    if not (request.recipients or any(new.values())):
        raise click.UsageError("give --recipient or a new passphrase")
    with about(file), safe.edit(file, keyring=credentials.keyring(file)) as editor:
        plans, _ = request.plans(credentials, _new_passphrases(credentials, **new), own=False)
        editor.relock(with_locks(editor.keys.envelope, plans))


@command.command()
@safe_file
@click.argument("numbers", metavar="[NUMBER]...", nargs=-1, type=click.IntRange(1))
@click.option(
    "-r", "--recipient", "recipients", metavar="PUBFILE", multiple=True, help="The LOCKs that name this key."
)
@credential_options
def remove(
    file: str, numbers: tuple[int, ...], recipients: tuple[str, ...], credentials: Credentials
) -> None:
    """Remove LOCKs, by the numbers that 'list' shows or by key. This revokes nothing: only 'rekey' does.

    \b
    Examples:
      sixfs lock remove notes.txt.safe 2
      sixfs lock remove notes.txt.safe -r bob.pub
    """
    if not (numbers or recipients):
        raise click.UsageError("give a LOCK's number, or --recipient")
    with about(file), safe.edit(file, keyring=credentials.keyring(file)) as editor:
        envelope = editor.keys.envelope
        header = envelope.header
        going = {*numbers, *(number for text in recipients for number in locks_for(file, header, text))}
        if max(going) > len(header.locks):
            raise Failure(f"{file}: there is no LOCK {max(going)}; see 'sixfs lock list'")
        staying = [index for index in range(len(header.locks)) if index + 1 not in going]
        if all(isinstance(header.locks[index], FormatError) for index in staying):
            raise Failure(f"{file}: the last LOCK cannot be removed, as nothing would open the file")
        blocks = tuple(header.lock_blocks[index] for index in staying)
        editor.relock(replace(envelope, header=replace(header, lock_blocks=blocks)))
    say("whoever kept a copy of the file can still open later versions; only 'sixfs lock rekey' revokes")


@command.command()
@safe_file
@ask_new
@new_file
@lock_options
@credential_options
def rekey(file: str, request: LockRequest, credentials: Credentials, **new: Any) -> None:
    """Encrypt the file under a new key, for your own credentials and the recipients given, and nobody else.

    A new passphrase takes the place of the one that opens the file.

    \b
    Examples:
      sixfs lock rekey notes.txt.safe -r alice.pub
      sixfs lock rekey notes.txt.safe -p --new-passphrase
    """
    keyring = credentials.keyring(file)
    with about(file), safe.edit(file, keyring=keyring) as editor:
        header = editor.keys.envelope.header
        passphrases = _new_passphrases(credentials, **new) or credentials.file_passphrases()[:1]
        if passphrases and not any(new.values()):
            credentials.check_against(passphrases[0], file, header, keyring)
        plans, who = request.plans(credentials, passphrases)
        config = replace(header.config, lock_encoding="readable") if request.needs_readable else header.config
        editor.reseal(new_envelope(config, plans))
    say(f"{file} is now locked to {who}, and to nobody else")


def _new_passphrases(
    credentials: Credentials, new_passphrase: bool, new_passphrase_file: str | None
) -> list[bytes]:
    if new_passphrase_file:
        return [keyfiles.read_passphrase(new_passphrase_file)]
    return [credentials.insist("New passphrase")] if new_passphrase else []
