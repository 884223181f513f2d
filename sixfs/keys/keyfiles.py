"""Key files and passphrase files, and the folder of keys that are tried unasked."""

import codecs
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from formats import InvalidInput
from formats.safe import PublicKey, load_public_key
from formats.safe.derive import SHA_256
from formats.safe.locks import age
from formats.storage.pending import created
from sixfs.errors import NO_KEY, Failure, about
from sixfs.paths import make_private, own_folder

MAX_SIZE = 64 << 10
LONGEST_FILE_LIKE = 20
"""A word such as `age1.pub` is a missing file, and no mistyped key."""
DEFAULT_KEY = "default"
RECIPIENTS = "recipients"


def keys_folder() -> Path:
    return own_folder("config") / "keys"


def stored_keys() -> list[Path]:
    """The private keys in that folder, the default key first."""
    with about(folder := keys_folder()):
        paths = [path for path in folder.glob("[!.]*") if path.is_file() and path.suffix != ".pub"]
    return sorted(paths, key=lambda path: (path.name != DEFAULT_KEY, path.name))


def stored_public_keys() -> dict[str, PublicKey]:
    """The `.pub` files in that folder, by their paths: the halves of one's own keys, and other people's."""
    return _public_keys_in(keys_folder())


def recipient_key(path: str) -> PublicKey:
    """Read a public key that files are about to be locked to, and keep a copy of it.

    A LOCK has only the key's id, and to give a file a new content key takes the keys of all its readers.
    """
    key = public_key(path)
    copy = own_folder("state") / RECIPIENTS / f"{key.id(SHA_256).hex()}.pub"
    with suppress(OSError):  # the user will be asked for it
        if not copy.exists():
            make_private(copy.parent)
            with created(copy) as file:
                file.write(key.pem())
    return key


def earlier_recipients() -> list[PublicKey]:
    return list(_public_keys_in(own_folder("state") / RECIPIENTS).values())


def _public_keys_in(folder: Path) -> dict[str, PublicKey]:
    found = {}
    for path in map(str, sorted(folder.glob("[!.]*.pub"))):
        with suppress(Failure):
            found[path] = public_key(path)
    return found


def read_key_file(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_SIZE + 1)
    if len(data) > MAX_SIZE:
        raise InvalidInput("too large to be a key")
    return data


def public_key(path: str) -> PublicKey:
    with about(path):
        return load_public_key(path.encode() if is_written_out(path) else read_key_file(path))


def is_written_out(word: str) -> bool:
    """An age recipient can stand in a public key file's place."""
    return bool(age.RECIPIENT.fullmatch(word)) and len(word) > LONGEST_FILE_LIKE and not os.path.exists(word)


def names_a_key(word: str) -> bool:
    return os.path.isfile(word) or is_written_out(word)


def read_passphrase(path: str) -> bytes:
    with about("standard input" if path == "-" else path):
        if path == "-":  # unbuffered, so that what follows the line stays for the next reader
            with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as stream:
                return first_line(stream.readline(MAX_SIZE + 1))
        with open(path, "rb") as file:
            return first_line(file.read(MAX_SIZE + 1))


def run_passphrase_command(command: str) -> bytes:
    result = subprocess.run(command, shell=True, stdout=subprocess.PIPE, check=False)
    if result.returncode:  # the command is not repeated, since it may hold a secret
        raise Failure(f"the passphrase command failed with code {result.returncode}", NO_KEY)
    with about("the passphrase command's output"):
        return first_line(result.stdout)


def first_line(data: bytes) -> bytes:
    """Return the first line as a passphrase, in whatever encoding an editor saved it. Spaces count."""
    for mark, encoding in ((codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be")):
        if data.startswith(mark):
            data = data[2 : len(data) // 2 * 2].decode(encoding, "replace").encode()
    line = next(iter(data.removeprefix(codecs.BOM_UTF8).splitlines()), b"")
    if not line:
        raise InvalidInput("the first line is empty, so there is no passphrase")
    if len(line) > MAX_SIZE // 2 or b"\0" in line:
        raise InvalidInput("the first line is not a passphrase: it is too long, or not text")
    return line


def split_keys(text: str, words: tuple[str, ...] = ()) -> list[str]:
    """Split `a.pub+b.pub` into its steps, except where a plus is part of an existing file's name.

    Any of `words`, such as `passphrase`, also counts as a step.
    """
    parts, pending = [], ""
    for piece in [text] if os.path.exists(text) else text.split("+"):
        pending += piece
        if (
            pending in words
            or is_written_out(pending)
            or (os.path.exists(pending) and not os.path.isdir(pending))
        ):
            parts.append(pending)
            pending = ""
        else:
            pending += "+"
    return [*parts, *pending[:-1].split("+")] if pending else parts
