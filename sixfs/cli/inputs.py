"""Opens a file of any of the formats, for the commands that need no mount."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from formats import FileSource, Source
from formats.safe import Keyring
from formats.safe.files import recovered
from sixfs.cli.messages import say
from sixfs.errors import about
from sixfs.tree.views.kinds import SAFE, Kind, recognise
from sixfs.tree.views.protocol import Context


class Input(NamedTuple):
    kind: Kind
    source: Source
    context: Context


@contextmanager
def opened(file: str, keyring: Keyring, codec_plugins: tuple[str, ...]) -> Iterator[Input]:
    """Open a file, or standard input for `-`. Any error inside the block is reported under its name."""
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
        yield Input(
            kind,
            source,
            Context(keyring, codec_plugins=codec_plugins, warn=lambda text: say(f"{name}: {text}")),
        )
