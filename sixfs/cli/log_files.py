"""Opens the logs that `sixfs pack` is given, which may be SAFE or .slz files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, BinaryIO

from formats.paths import StrPath
from sixfs.cli.credential_options import Given
from sixfs.cli.messages import say
from sixfs.errors import NO_KEY, Failure
from sixfs.views.kinds import SAFE, SLZ

if TYPE_CHECKING:
    from sixfs.keys.vault.locating import Keyrings


class LogFiles:
    def __init__(self, given: Given) -> None:
        self._given = given
        self._keyrings: Keyrings | None = None

    @contextmanager
    def open(self, path: StrPath) -> Iterator[BinaryIO]:
        name = os.fspath(path)
        start = SAFE.magic  # if it is missing, a vault may hide its name
        if os.path.lexists(name):
            with open(name, "rb") as stream:
                start = stream.peek() if stream.seekable() else b""
                if not start.startswith((SAFE.magic, SLZ.magic)):
                    self.refuse_if_a_sender_is_required(name)
                    yield stream
                    return
        # Most logs are plain, and these take a while to import.
        from sixfs.cli.inputs import decoded_stream
        from sixfs.keys.vault.locating import Keyrings

        self._keyrings = self._keyrings or Keyrings(self._given.credentials(), name)
        with decoded_stream(name, self._keyrings) as decoded:
            if start.startswith(SAFE.magic):
                say(f"{name}: is encrypted, and the table will not be")
            yield decoded

    def refuse_if_a_sender_is_required(self, name: str) -> None:
        if self._given["require_sender"]:
            raise Failure(f"{name}: no trusted sender locked it: it is not a SAFE file", NO_KEY)
