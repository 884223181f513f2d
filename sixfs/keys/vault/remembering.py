"""A vault's passphrase in the desktop's keyring, under the vault's path."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sixfs.errors import Failure
from sixfs.keys.vault.pins import Pins
from sixfs.text import printable

if TYPE_CHECKING:
    from keyring.backend import KeyringBackend

SERVICE = "sixfs"


def remember(root: str, passphrase: bytes) -> None:
    with _keyring(f"{root}: its passphrase is not remembered") as keyring:
        keyring.set_password(SERVICE, printable(root), passphrase.decode())
    with Pins.changing() as pins:
        pins.remembered[root] = True


def recall(root: str) -> bytes | None:
    """The keyring is asked only if it was told, as it is slow to reach and may have a dialog of its own."""
    if Pins.read().remembered.get(root):
        with suppress(Failure), _keyring(root) as keyring:
            return (keyring.get_password(SERVICE, printable(root)) or "").encode() or None
    return None


def renew(root: str, passphrase: bytes, old: bytes | None) -> None:
    """A member's passphrase has changed. If the `old` one is remembered, the new one takes its place."""
    if old and recall(root) == old:
        with suppress(Failure):
            remember(root, passphrase)


def forget(root: str) -> bool:
    """Return whether there was one."""
    is_told = Pins.read().remembered.get(root)
    if not (is_told or is_available()):
        return False
    with _keyring(f"{root}: its passphrase is not forgotten") as keyring:
        if is_there := keyring.get_password(SERVICE, printable(root)) is not None:
            keyring.delete_password(SERVICE, printable(root))
    with Pins.changing() as pins:
        pins.remembered.pop(root, None)
    return is_there


def may_offer(root: str) -> bool:
    return Pins.read().remembered.get(root) is not False and is_available()


def decline(root: str) -> None:
    with suppress(Failure), Pins.changing() as pins:
        pins.remembered[root] = False


def is_available() -> bool:
    with suppress(Failure), _keyring(""):
        return True
    return False


@contextmanager
def _keyring(outcome: str) -> Iterator["KeyringBackend"]:
    """Only the Secret Service will do. Left to choose, the library might take a plain file."""
    from keyring.backends import SecretService
    from keyring.errors import KeyringError
    from secretstorage.exceptions import SecretStorageException

    try:
        if SecretService.Keyring.priority:  # which raises if there is none
            yield SecretService.Keyring()  # type: ignore[no-untyped-call]
    except UnicodeError:
        raise Failure(f"{outcome}, as the desktop's keyring takes only UTF-8") from None
    except (KeyringError, SecretStorageException, RuntimeError, OSError) as error:
        raise Failure(f"{outcome}, as the desktop's keyring cannot be used: {error}") from None
