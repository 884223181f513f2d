"""When a file that stays open is saved, or an archive committed, although no program has asked for it."""

import time

DELAY = 7.0
"""How many seconds the oldest unsaved change may wait. That leaves 3 of the promised 10 for the save."""
LARGE = 64 << 20
BACKOFF = 10
"""A large file waits this many times as long as its last save took, so saving never takes over the disk."""
PAUSE = 2.0


class Timer:
    _first_change: float | None = None
    _last_change = 0.0
    _unsaved = 0
    _last_cost = 0.0

    def changed(self, length: int) -> None:
        self._last_change = time.monotonic()
        self._first_change = self._first_change or self._last_change
        self._unsaved += length

    def __enter__(self) -> None:
        """The block is a save. If it fails, the wait starts again."""
        self._started = time.monotonic()

    def __exit__(self, failure: object, *rest: object) -> None:
        now = time.monotonic()
        self._first_change, self._unsaved = (now, self._unsaved) if failure else (None, 0)
        self._last_cost = now - self._started

    def has_paused(self) -> bool:
        """Whether changes wait, and no more have come for a moment. After a failure, `is_due` decides."""
        first, last = self._first_change, self._last_change
        return first is not None and first <= last < time.monotonic() - PAUSE

    def is_due(self, size: int, *, saves_whole: bool) -> bool:
        """Where a save writes the whole file, a large copy is left to finish, or it needs its room twice."""
        now, first = time.monotonic(), self._first_change
        if first is None or (saves_whole and self._unsaved > LARGE and now < self._last_change + PAUSE):
            return False
        return now >= first + max(DELAY, BACKOFF * self._last_cost if size > LARGE else 0)
