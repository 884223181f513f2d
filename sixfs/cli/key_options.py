"""The options that give credentials, and those that say who new LOCKs are for."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import click

from formats.safe.locks.steps import KDFS
from sixfs.cli import options, prompt
from sixfs.cli.messages import say
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.recipients import LockRequest


def _collect(context: click.Context, option: click.Parameter, value: Any) -> None:
    """click calls this in the order in which the options first appear."""
    credentials = context.meta.setdefault(__name__, Credentials(prompt.ask, say))
    match option.name:
        case "identity":
            credentials.identity_files = value
        case "sender":
            credentials.sender_files = value
        case "require_sender":
            credentials.require_sender = value
        case "passphrase_file":
            credentials.sources += [functools.partial(keyfiles.read_passphrase, path) for path in value]
        case "passphrase_command":
            credentials.sources += [
                functools.partial(keyfiles.run_passphrase_command, command) for command in value
            ]
        case _:
            credentials.sources += [credentials.insist] * value


_option = functools.partial(click.option, callback=_collect, expose_value=False)
_file_option = functools.partial(_option, multiple=True, type=click.Path())
_PASSPHRASE_OPTIONS = (
    _file_option("--passphrase-file", metavar="FILE", help="Use its first line; - is standard input."),
    _option("--passphrase-command", metavar="CMD", multiple=True, help="Use the first line that it prints."),
    _option("-p", "--ask-passphrase", count=True, help="Ask for a passphrase."),
)
_CREDENTIAL_OPTIONS = (
    _file_option("-i", "--identity", metavar="KEYFILE", help="A private key."),
    *_PASSPHRASE_OPTIONS,
    _file_option("--sender", metavar="PUBFILE", help="A public key that may have signed a LOCK."),
    _option("--require-sender", is_flag=True, help="Refuse a file that no --sender locked."),
)


def _with_credentials(
    chosen: Sequence[Callable[..., Any]], command: Callable[..., Any]
) -> Callable[..., Any]:
    """Adds the options, and passes them on as the one argument `credentials`."""

    @functools.wraps(command)
    def with_credentials(**arguments: Any) -> Any:
        return command(credentials=click.get_current_context().meta[__name__], **arguments)

    for option in reversed(chosen):
        option(with_credentials)
    return with_credentials


credential_options = functools.partial(_with_credentials, _CREDENTIAL_OPTIONS)
passphrase_options = functools.partial(_with_credentials, _PASSPHRASE_OPTIONS)
ask_new = click.option("--new-passphrase", is_flag=True, help="Ask for a new passphrase.")
new_file = click.option(
    "--new-passphrase-file", metavar="FILE", type=click.Path(), help="Read a new passphrase."
)


def new_passphrase_from(credentials: Credentials, file: str | None) -> Callable[[], bytes]:
    """It is read or asked for at the first call, which should come after the old one has been tried."""
    return functools.cache(
        lambda: keyfiles.read_passphrase(file) if file else credentials.insist("New passphrase")
    )


_LOCK_OPTIONS = (
    options.recipients,
    click.option(
        "--kdf", type=click.Choice(KDFS), default=KDFS[0], show_default=True, help="For passphrases."
    ),
    click.option("--anonymous", is_flag=True, help="Leave the keys' identifiers out."),
    click.option(
        "--hint",
        "hints",
        metavar="DIGITS",
        multiple=True,
        help="Four digits in place of a recipient's identifier.",
    ),
    click.option("--label", help="A label for the new steps, which anyone can read."),
    click.option(
        "--sender-key",
        metavar="KEYFILE",
        type=click.Path(),
        help="Prove to recipients that this key made their LOCK.",
    ),
    click.option("--anonymous-sender", is_flag=True, help="Leave the sender's identifier out."),
    click.option("--sender-hint", metavar="DIGITS", help="Four digits in place of the sender's identifier."),
)


def lock_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options, and passes them on as the one argument `request`."""

    @functools.wraps(command)
    def with_request(**arguments: Any) -> Any:
        request = LockRequest(**{field.name: arguments.pop(field.name) for field in fields(LockRequest)})
        return command(request=request, **arguments)

    for option in reversed(_LOCK_OPTIONS):
        option(with_request)
    return with_request
