"""Why recent operations failed, since an errno cannot say, and which files are not saved."""

import errno
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from formats import FormatError
from sixfs.vfs.entries import Entry, Refused

KEPT = 200
LONGEST_TEXT = 1000


@dataclass(frozen=True)
class Problem:
    time: float
    path: str
    reason: str
    count: int


class Problems:
    """What `sixfs status` shows of one mount."""

    def __init__(
        self,
        announce: Callable[[Problem], None] = lambda problem: None,
        alert: Callable[[Problem], None] = lambda problem: None,
    ) -> None:
        """`announce` hears of a problem the first time that it happens, and `alert` of a failed save."""
        self._announce, self._alert = announce, alert
        self._failed_saves: dict[str, Problem] = {}  # by path; none is ever pushed out
        self._lock = threading.Lock()  # the loop and the workers all report
        self._recent: dict[tuple[str, str], Problem] = {}
        self._remarks: dict[tuple[str, str], Problem] = {}

    def report(self, path: str, reason: str) -> None:
        self._keep(self._recent, path, reason)

    def remark(self, path: str, text: str) -> None:
        """Note something that is no failure. However many there are, they push no failure out."""
        self._keep(self._remarks, path, text)

    def _keep(self, kept: dict[tuple[str, str], Problem], path: str, reason: str) -> None:
        key = path[-LONGEST_TEXT:] or ".", reason[:LONGEST_TEXT]
        with self._lock:
            earlier = kept.pop(key, None)
            problem = kept[key] = Problem(time.time(), *key, earlier.count + 1 if earlier else 1)
            if len(kept) > KEPT:
                del kept[next(iter(kept))]
        if not earlier:
            self._announce(problem)

    def recent(self) -> list[Problem]:
        """Oldest first."""
        with self._lock:
            return sorted([*self._recent.values(), *self._remarks.values()], key=lambda one: one.time)

    @contextmanager
    def saving(self, entry: Entry) -> Iterator[None]:
        """Whatever fails in the block is its failed save. The program may never ask, or be gone."""
        try:
            yield
        except OSError as error:
            self.save_failed(entry.path, error.strerror or str(error))
            # As `Refused`, it gets a line in the status whatever its errno.
            raise Refused(error.errno or errno.EIO, f"not saved: {error.strerror}") from error
        except Exception as error:
            reason = str(error) if isinstance(error, FormatError) else type(error).__name__
            self.save_failed(entry.path, reason)
            raise

    def save_failed(self, path: str, reason: str) -> None:
        path = path or "."
        with self._lock:
            earlier = self._failed_saves.get(path)
            problem = Problem(time.time(), path, reason[:LONGEST_TEXT], earlier.count + 1 if earlier else 1)
            self._failed_saves[path] = problem
        if not earlier:
            self._alert(problem)

    def forget_failed_save_of(self, entry: Entry) -> None:
        """The file has been saved since, or deleted."""
        if self._failed_saves:  # which spares most saves the work of finding the path
            with self._lock:
                self._failed_saves.pop(entry.path or ".", None)

    def failed_saves(self) -> list[Problem]:
        """The files whose last save failed."""
        with self._lock:
            return list(self._failed_saves.values())
