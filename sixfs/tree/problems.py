"""Why recent operations failed, since an errno cannot say."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

KEPT = 200
LONGEST_TEXT = 1000


@dataclass(frozen=True)
class Problem:
    time: float
    path: str
    reason: str
    count: int


class Problems:
    def __init__(self, announce: Callable[[Problem], None] = lambda problem: None) -> None:
        """`announce` hears of a problem the first time that it happens."""
        self._announce = announce
        self._lock = threading.Lock()  # the loop and the workers all report
        self._recent: dict[tuple[str, str], Problem] = {}

    def report(self, path: str, reason: str) -> None:
        key = path[-LONGEST_TEXT:] or ".", reason[:LONGEST_TEXT]
        with self._lock:
            earlier = self._recent.pop(key, None)
            problem = self._recent[key] = Problem(time.time(), *key, earlier.count + 1 if earlier else 1)
            if len(self._recent) > KEPT:
                del self._recent[next(iter(self._recent))]
        if not earlier:
            self._announce(problem)

    def recent(self) -> list[Problem]:
        """Oldest first."""
        with self._lock:
            return list(self._recent.values())
