"""One version of a file on a server, as a `Source`. What is fetched is kept in memory only."""

import errno
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from formats.blocking import may_block
from formats.cache import Cache
from formats.remote import requests
from formats.remote.protocol import Entry

BLOCK_SIZE = 16 << 10
LONGEST_REQUEST = 256
"""In blocks."""
STREAMING = 64
"""After this many blocks in a row, the next are fetched while the reader works."""

_fetched = Cache(48 << 20)


class RemoteSource:
    """Missing blocks that lie together are fetched in one request.

    A request also goes as far ahead as the blocks before it have been read, so a reader that goes through
    the file makes ever fewer, and one that jumps about fetches little that it does not need.
    """

    is_remote = True

    def __init__(self, entry: Entry) -> None:
        if entry.is_folder:
            raise IsADirectoryError(errno.EISDIR, "not a regular file")
        self.entry = entry
        self.size = entry.size
        self._key = object()
        self._lock = threading.Lock()  # guards the two fields below; never held during a request
        self._running: dict[range, Future[bytes]] = {}
        self._triggers: dict[int, int] = {}  # once this block is read, fetch from that one on

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.entry,)

    def read_at(self, offset: int, length: int) -> bytes:
        stop = min(offset + length, self.size)
        parts, end = [], -(-stop // BLOCK_SIZE)
        while offset < stop:
            number = offset // BLOCK_SIZE
            data = _fetched.peek((self._key, number))
            if data is None:
                number, data = self._fetch(number, max(end - number, self._history(number)))
            start = number * BLOCK_SIZE
            parts.append(memoryview(data)[offset - start : stop - start])
            offset = start + len(data)
            if self._triggers:
                self._go_ahead(range(number, min(end, -(-offset // BLOCK_SIZE))))
        return b"".join(parts)

    def _history(self, number: int) -> int:
        """How many of the blocks just before this one are here."""
        count = 0
        while count < LONGEST_REQUEST and self._has(number - count - 1):
            count += 1
        return count

    def _has(self, number: int) -> bool:
        return _fetched.peek((self._key, number)) is not None

    def _fetch(self, first: int, count: int) -> tuple[int, bytes]:
        """Return some blocks that include `first`, and the number of the first of them."""
        may_block()
        with self._lock:
            blocks = next((blocks for blocks in self._running if first in blocks), None)
            theirs = blocks and self._running[blocks]
            if blocks is None:
                blocks = self._missing(first, count)
                ours = self._running[blocks] = Future()
        if theirs:
            return blocks.start, theirs.result()
        try:
            first, start = blocks.start, blocks.start * BLOCK_SIZE
            data = requests.read(self.entry, start, min(blocks.stop * BLOCK_SIZE, self.size))
            for number, at in enumerate(range(0, len(data), BLOCK_SIZE), first):
                _fetched.put((self._key, number), data[at : at + BLOCK_SIZE])
            if self._history(blocks.stop) >= max(STREAMING, min(2 * len(blocks), LONGEST_REQUEST)):
                with self._lock:
                    self._triggers[first] = blocks.stop
            ours.set_result(data)
        except BaseException as error:
            ours.set_exception(error)
            raise
        finally:
            with self._lock:
                del self._running[blocks]
        return first, data

    def _missing(self, first: int, count: int) -> range:
        if not self.entry.has_ranges:  # the server will send it all
            return range(-(-self.size // BLOCK_SIZE))
        limits = [blocks.start for blocks in self._running if blocks.start > first]
        limit = min(first + count, first + LONGEST_REQUEST, -(-self.size // BLOCK_SIZE), *limits)
        return range(first, next(filter(self._has, range(first + 1, limit)), limit))

    def _go_ahead(self, read: range) -> None:
        with self._lock:
            starts = [self._triggers.pop(number) for number in list(self._triggers) if number in read]
        for start in starts:
            if start * BLOCK_SIZE < self.size and not self._has(start):
                threading.Thread(target=self._fetch_ahead, args=(start,), daemon=True).start()

    def _fetch_ahead(self, start: int) -> None:
        with suppress(OSError):  # whoever needs these blocks meets the error
            self._fetch(start, max(1, self._history(start)))
