"""Tells the desktop's user of failed saves, from a daemon that must not wait for a dialog."""

import threading
from contextlib import suppress

from sixfs.desktop import dialog
from sixfs.vfs.problems import Problem

MOST_AT_ONCE = 3
"""A full disk fails many saves in a row. `sixfs status` has them all."""
PATIENCE = 2.0


class Alerts:
    def __init__(self, source: str) -> None:
        self._source = source
        self._lock = threading.Lock()  # guards the field below
        self._senders: list[threading.Thread] = []

    def send(self, failed_save: Problem) -> None:
        message = f"{failed_save.path} was not saved to {self._source}: {failed_save.reason}"
        with self._lock:
            self._senders = [sender for sender in self._senders if sender.is_alive()]
            if len(self._senders) < MOST_AT_ONCE:
                self._senders.append(threading.Thread(target=_notify, args=(message,), daemon=True))
                self._senders[-1].start()

    def finish(self) -> None:
        """Give the last ones time to start. A dialog outlives the daemon."""
        for sender in self._senders:
            sender.join(PATIENCE)


def _notify(message: str) -> None:
    with suppress(OSError):
        dialog.notify(message)
