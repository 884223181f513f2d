"""The options that say who new LOCKs are for."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from formats.safe.locks.steps import KDFS
from sixfs.cli import options
from sixfs.keys import keyfiles
from sixfs.keys.credentials import Credentials
from sixfs.keys.recipients import LockRequest

ask_new = click.option("--new-passphrase", is_flag=True, help="Ask for a new passphrase.")
new_file = click.option(
    "--new-passphrase-file", metavar="FILE", type=click.Path(), help="Read a new passphrase."
)


def new_passphrase_from(credentials: Credentials, file: str | None) -> Callable[[], bytes]:
    """It is read or asked for at the first call, which should come after the old one has been tried."""
    return functools.cache(
        lambda: keyfiles.read_passphrase(file) if file else credentials.insist("New passphrase")
    )


def wanted_passphrase(credentials: Credentials, ask: bool, file: str | None) -> Callable[[], bytes] | None:
    """As `new_passphrase_from`, or None if the user gave neither `ask_new` nor `new_file`."""
    return new_passphrase_from(credentials, file) if ask or file else None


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
