"""The `.gitattributes` files that make a vault safe to keep in git."""

import os
from contextlib import suppress

from formats import FileSource
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.keys.vault.heads import key_folder

NAME = ".gitattributes"
LARGEST = 1 << 20

_CIPHERTEXT = b"*.safe -text -merge"
"""Or git would change line ends in a small file, and write conflict markers into it."""
_DIFFS = b"*.safe diff=safe"
"""It does nothing until the user sets up that driver. A file of the user's own makes that choice itself."""
_KEY_FILES = b"* -text -merge -diff"
"""The deepest file wins, so no pattern above it can send the private key through the driver."""


def write_attributes(root_fd: int) -> None:
    """Add what is missing. A vault that cannot take these files works without them."""
    with suppress(OSError):
        _add_line(root_fd, _CIPHERTEXT, when_new=_DIFFS + b"\n")
    with suppress(OSError):
        _add_line(key_folder(root_fd), _KEY_FILES)


def holds_anything_else(folder: str) -> bool:
    return bool(set(os.listdir(folder)) - {KEY_FOLDER, NAME})


def _add_line(dir_fd: int, line: bytes, when_new: bytes = b"") -> None:
    try:
        with FileSource(NAME, dir_fd=dir_fd) as file:
            text = file.read_at(0, LARGEST)
    except FileNotFoundError:
        text = b""
    if line not in map(bytes.strip, text.splitlines()):
        before = b"\n" * (not text.endswith(b"\n")) if text else when_new
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
        with open(os.open(NAME, flags, 0o666, dir_fd=dir_fd), "ab") as stream:
            stream.write(before + line + b"\n")
