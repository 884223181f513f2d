"""One version of a file on a server, as a `Source`. What is fetched is kept in memory only."""

import errno
import threading
from concurrent.futures import Future
from functools import partial
from typing import Any, cast

from formats.blocking import may_block
from formats.cache import Cache
from formats.remote import requests
from formats.remote.protocol import Resource

BLOCK_SIZE = 16 << 10
LONGEST_REQUEST = 256
"""This and the next three are in blocks."""
STREAMING = 64
"""A reader that has gone through this much gets twice as much fetched ahead of it, up to 8 MiB."""
GAP = 4
"""It may have skipped this much at a time, as between the tags of a SAFE file."""
REQUEST_AHEAD = 128

_fetched = Cache(48 << 20)


class RemoteSource:
    """Missing blocks that lie together are fetched in one request.

    A reader that goes through the file has several requests under way ahead of it, so that it does not wait
    for each round trip. One that jumps about fetches little that it does not need.
    """

    is_remote = True

    def __init__(self, resource: Resource) -> None:
        if resource.is_folder:
            raise IsADirectoryError(errno.EISDIR, "not a regular file")
        self.resource = resource
        self.size = resource.size
        self._count = -(-self.size // BLOCK_SIZE)
        self._key = object()
        self._lock = threading.Lock()  # guards the two fields below; never held during a request
        self._running: dict[range, Future[bytes]] = {}
        self._triggers: set[int] = set()  # when one of these blocks is read, more is fetched ahead

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.resource,)

    def read_at(self, offset: int, length: int) -> bytes:
        stop = min(offset + length, self.size)
        parts, end = [], -(-stop // BLOCK_SIZE)
        while offset < stop:
            first = number = offset // BLOCK_SIZE
            if (data := self._block(number)) is None:
                first, data = self._wait_for(number, end)
            elif number in self._triggers:
                self._go_ahead(number)
            start = first * BLOCK_SIZE
            parts.append(memoryview(data)[offset - start : stop - start])
            offset = start + len(data)
        return b"".join(parts)

    def _block(self, number: int) -> bytes | None:
        return cast(bytes | None, _fetched.peek((self._key, number)))

    def _wait_for(self, number: int, end: int) -> tuple[int, bytes]:
        """Return some blocks that include this one, and the number of the first of them."""
        may_block()
        self._go_ahead(number)
        with self._lock:
            if data := self._block(number):
                return number, data
            if is_ours := not (blocks := self._request_with(number)):
                blocks = self._missing(
                    number, max(end, number + 2 * self._history(number, 0)), LONGEST_REQUEST
                )
                self._running[blocks] = Future()
            result = self._running[blocks]
        if is_ours:
            self._fetch(blocks)
        return blocks.start, result.result()

    def _go_ahead(self, number: int) -> None:
        """If a reader has been going through the file, start the requests for what lies before it."""
        with self._lock:
            self._triggers.discard(number)
            if (history := self._history(number, GAP)) < STREAMING:
                return
            stop = min(number + 2 * history, self._count)
            while (number := next((one for one in range(number, stop) if not self._has(one)), stop)) < stop:
                blocks = self._missing(number, self._count, min(history, REQUEST_AHEAD))
                self._running[blocks] = Future()
                self._triggers.add(blocks.start)
                threading.Thread(target=self._fetch, args=(blocks,), name="ahead", daemon=True).start()

    def _fetch(self, blocks: range) -> None:
        """Whoever needs the blocks meets any error."""
        result = self._running[blocks]
        try:
            data = requests.read(
                self.resource, blocks.start * BLOCK_SIZE, min(blocks.stop * BLOCK_SIZE, self.size)
            )
            for number, at in enumerate(range(0, len(data), BLOCK_SIZE), blocks.start):
                _fetched.put((self._key, number), data[at : at + BLOCK_SIZE])
            outcome = partial(result.set_result, data)
        except BaseException as error:  # noqa: BLE001
            outcome = partial(result.set_exception, error)
        with self._lock:
            del self._running[blocks]
        outcome()

    def _history(self, number: int, gap: int) -> int:
        """How far back from this block the others are here or on their way, but for gaps of this size."""
        reach = 0
        for back in range(1, min(number, LONGEST_REQUEST) + 1):
            if self._has(number - back):
                reach = back
            elif back > reach + gap:
                break
        return reach

    def _missing(self, first: int, stop: int, most: int) -> range:
        if not self.resource.has_ranges:  # the server will send it all
            return range(self._count)
        stop = min(stop, first + most, self._count)
        return range(first, next(filter(self._has, range(first + 1, stop)), stop))

    def _has(self, number: int) -> bool:
        return self._block(number) is not None or bool(self._request_with(number))

    def _request_with(self, number: int) -> range:
        return next((blocks for blocks in self._running if number in blocks), range(0))
