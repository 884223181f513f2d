"""The options that give credentials. The cryptography is imported only when those are asked for."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from sixfs.cli.messages import say

if TYPE_CHECKING:
    from sixfs.keys.credentials import Credentials


class Given(dict[str | None, Any]):
    """The options' values, in the order in which the options first appear."""

    def credentials(self) -> "Credentials":
        from sixfs.cli import prompt
        from sixfs.keys import keyfiles
        from sixfs.keys.credentials import Credentials

        credentials = Credentials(prompt.ask, say, dialog=prompt.confirming_dialog)
        for name, value in self.items():
            match name:
                case "identity":
                    credentials.identity_files = value
                case "sender":
                    credentials.sender_files = value
                case "require_sender":
                    credentials.require_sender = value
                case "remember":
                    credentials.remember = value
                case "passphrase_file":
                    credentials.sources += [
                        functools.partial(keyfiles.read_passphrase, path) for path in value
                    ]
                case "passphrase_command":
                    credentials.sources += [
                        functools.partial(keyfiles.run_passphrase_command, command) for command in value
                    ]
                case _:
                    credentials.sources += [credentials.insist] * value
        return credentials


def _collect(context: click.Context, option: click.Parameter, value: Any) -> None:
    context.meta.setdefault(__name__, Given())[option.name] = value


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
    chosen: Sequence[Callable[..., Any]], command: Callable[..., Any], *, is_deferred: bool = False
) -> Callable[..., Any]:
    """Adds the options, and passes them on as the one argument `credentials`: a `Given`, if deferred."""

    @functools.wraps(command)
    def with_credentials(**arguments: Any) -> Any:
        given = click.get_current_context().meta[__name__]
        if is_deferred:
            return command(credentials=given, **arguments)
        result = command(credentials=(credentials := given.credentials()), **arguments)
        credentials.check_remembered()
        return result

    for option in reversed(chosen):
        option(with_credentials)
    return with_credentials


credential_options = functools.partial(_with_credentials, _CREDENTIAL_OPTIONS)
vault_credential_options = functools.partial(
    _with_credentials,
    (
        *_CREDENTIAL_OPTIONS,
        _option("--remember", is_flag=True, help="Keep a vault's passphrase in the desktop's keyring."),
    ),
)
passphrase_options = functools.partial(_with_credentials, _PASSPHRASE_OPTIONS)
deferred_credential_options = functools.partial(_with_credentials, _CREDENTIAL_OPTIONS, is_deferred=True)
