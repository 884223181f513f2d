"""Opening a file that another program keeps replacing.

An open of a replaced file fails with ESTALE, and the kernel looks the name up and tries once more. So
that the second try cannot be too late as well, its lookup opens the file and holds on to that version.
"""

import os
import stat
import time
from contextlib import suppress
from dataclasses import dataclass

from formats import FormatError
from sixfs.fuse.calls import call
from sixfs.vfs.entries import Entry, Stale
from sixfs.vfs.files import OpenFile, file_of
from sixfs.vfs.filesystem import Filesystem

ATTEMPTS = 20
PATIENCE = 2.0


@dataclass
class Retry:
    deadline: float
    held: OpenFile | None = None


class Retries(dict[int, Retry]):
    """The opens that will be tried again, by the id of the client's thread that was told ESTALE."""

    def __init__(self, fs: Filesystem) -> None:
        self._fs = fs

    def expect(self, thread: int) -> None:
        self[thread] = Retry(time.monotonic() + PATIENCE)

    async def open(self, thread: int, file: OpenFile, flags: int) -> None:
        retry = self.pop(thread)
        try:
            await call(file.open, flags, True)
        finally:
            await _let_go(retry)

    async def lookup(self, thread: int, folder: Entry, name: str) -> Entry | None:
        for _ in range(ATTEMPTS):
            entry = await call(self._fs.lookup, folder, name)
            if entry is None:
                await _let_go(self.pop(thread, None))
            if not (entry and stat.S_ISREG(entry.stat.mode)):
                break
            try:
                await call((file := file_of(self._fs, entry)).open, os.O_RDONLY, True)
            except Stale:
                continue
            except (OSError, FormatError):
                break  # the real open will say so
            earlier, self[thread] = self.get(thread), Retry(time.monotonic() + PATIENCE, file)
            await _let_go(earlier)
            break
        return entry

    async def expire(self) -> None:
        for thread in [thread for thread, retry in self.items() if retry.deadline < time.monotonic()]:
            await _let_go(self.pop(thread, None))


async def _let_go(retry: Retry | None) -> None:
    if retry and retry.held:
        with suppress(OSError, FormatError):
            await call(retry.held.close)
