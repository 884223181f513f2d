"""Opening a file that another program keeps replacing.

An open of a replaced file fails with ESTALE, and the kernel looks the name up and tries once more. So
that the second try cannot be too late as well, its lookup opens the file and holds on to that version.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from formats import FormatError
from sixfs.fuse.calls import call
from sixfs.tree.nodes import FileNode, Node, Stale

ATTEMPTS = 20
PATIENCE = 2.0


@dataclass
class Retry:
    deadline: float
    held: FileNode | None = None


class Retries(dict[int, Retry]):
    """The opens that will be tried again, by the id of the client's thread that was told ESTALE."""

    async def open(self, thread: int, node: FileNode, flags: int) -> None:
        retry = self.pop(thread, None)
        try:
            await call(partial(node.open, any_version=True) if retry else node.open, flags)
        except Stale:
            self[thread] = Retry(time.monotonic() + PATIENCE)
            raise
        finally:
            if retry:
                await _let_go(retry)

    async def lookup(self, thread: int, find: Callable[[], Node | None]) -> Node | None:
        for _ in range(ATTEMPTS):
            node = await call(find)
            if node is None:
                await _let_go(self.pop(thread, None))
            if not isinstance(node, FileNode):
                break
            try:
                await call(partial(node.open, any_version=True), os.O_RDONLY)
            except Stale:
                continue
            except (OSError, FormatError):
                break  # the real open will say so
            earlier, self[thread] = self.get(thread), Retry(time.monotonic() + PATIENCE, node)
            await _let_go(earlier)
            break
        return node

    async def expire(self) -> None:
        for thread in [thread for thread, retry in self.items() if retry.deadline < time.monotonic()]:
            await _let_go(self.pop(thread, None))


async def _let_go(retry: Retry | None) -> None:
    if retry and retry.held:
        with suppress(OSError, FormatError):
            await call(retry.held.close)
