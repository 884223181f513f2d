"""Runs an iterator ahead of its reader, on a pool of threads that all files share."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from formats.cache import CORES

WORKERS = min(CORES, 8)

_pool = ThreadPoolExecutor(WORKERS, thread_name_prefix="slz-decode")


class Ahead:
    """Pages for one reader.

    A job makes one page and queues the next job, so no worker ever waits for a reader, and files take
    turns. A reader makes a page itself rather than wait for a queued job, so one .slz inside another
    cannot use up the pool and stall.
    """

    def __init__(self, pages: Iterator[bytes]) -> None:
        self._pages = pages
        self._changed = threading.Condition()  # guards the fields below; never held while decoding
        self._ready: deque[bytes] = deque()
        self._room = 0
        self._queued = False
        self._busy = False
        self._ended = False
        self._error: BaseException | None = None

    def allow(self, room: int) -> bool:
        """Keep up to `room` pages ready. Returns whether that leaves work to do."""
        with self._changed:
            self._room = room
            self._queue()
            return not self._ended and len(self._ready) < room

    def take(self) -> bytes | None:
        """The next page, or None after the last. An error comes in its turn, after the pages before it."""
        with self._changed:
            while not self._ready and not self._ended:
                if self._busy:
                    self._changed.wait()
                else:
                    self._make_page()
            if self._ready:
                page = self._ready.popleft()
                self._queue()
                return page
        if self._error:
            raise self._error
        return None

    def _is_wanted(self) -> bool:
        return not self._busy and not self._ended and len(self._ready) < self._room

    def _queue(self) -> None:
        if self._is_wanted() and not self._queued:
            self._queued = True
            _pool.submit(self._work)

    def _work(self) -> None:
        with self._changed:
            self._queued = False
            if self._is_wanted():
                self._make_page()
                self._queue()

    def _make_page(self) -> None:
        self._busy = True
        self._changed.release()
        page = None
        try:
            page = next(self._pages, None)
        except BaseException as error:  # noqa: BLE001 - `take` raises it in the reader's thread
            self._error = error
        self._changed.acquire()
        self._busy = False
        if page is None:
            self._ended = True
        else:
            self._ready.append(page)
        self._changed.notify_all()
