"""Opens a file of any of the formats, for the commands that need no mount."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from formats import FileSource, Locked, Source
from formats.safe import Keyring
from formats.safe.files import recovered
from formats.safe.locks.header import read_header
from sixfs.cli.messages import say
from sixfs.errors import about
from sixfs.keys.vault.access import Keyrings
from sixfs.tree.views.kinds import SAFE, Kind, recognise
from sixfs.tree.views.protocol import Context


class Input(NamedTuple):
    kind: Kind
    source: Source
    context: Context


@contextmanager
def opened(file: str, keyrings: Keyrings | None, codec_plugins: tuple[str, ...]) -> Iterator[Input]:
    """Open a file, or standard input for `-`. Any error inside the block is reported under its name.

    With no `keyrings`, it can only be described.
    """
    name = "standard input" if file == "-" else file
    with about(name), ExitStack() as stack:
        source: Source
        if file == "-":  # every format needs to seek
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(sys.stdin.buffer, copy)
            copy.flush()
        source = stack.enter_context(FileSource(copy.fileno() if file == "-" else file))
        kind = recognise(source, os.path.basename(file))
        if kind is SAFE and file != "-":
            source = stack.enter_context(recovered(file))
        keyring = _keyring_for(file, kind, source, keyrings) if keyrings else Keyring()
        yield Input(
            kind,
            source,
            Context(keyring, codec_plugins=codec_plugins, warn=lambda text: say(f"{name}: {text}")),
        )


def _keyring_for(file: str, kind: Kind, source: Source, keyrings: Keyrings) -> Keyring:
    """Where only SAFE files count, one in another format may have been put in a SAFE file's place."""
    root = None if file == "-" else keyrings.root_of(file)
    if kind is SAFE:
        return keyrings.for_file(root, read_header(source))
    if root:
        raise Locked("foreign: a plain file; 'sixfs vault adopt' encrypts it, if you trust it")
    if keyrings.own.require_sender:
        raise Locked("no trusted sender locked it: it is not a SAFE file")
    return keyrings.own
