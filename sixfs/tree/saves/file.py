"""What every file that can be changed does as programs write to it, close it and sync it."""

import errno
import os
from abc import abstractmethod

from formats.blocking import Lock, no_return
from sixfs.tree.nodes import FileNode, Refused
from sixfs.tree.problems import Problems
from sixfs.tree.saves.states import SAVED_ON, Event, Occasion, State, after


class WritableFile(FileNode):
    lock: Lock
    """Held for every use of the content, and every change of state. Lookups and attributes do without."""
    state = State.CLOSED
    _lost_write = errno.EIO  # why it is BROKEN

    @abstractmethod
    def save(self, occasion: Occasion = Occasion.DEMAND) -> None:
        """Save, if the state calls for that on this occasion. The caller holds the lock."""

    def flush(self) -> None:
        with self.lock:
            self.save(Occasion.FLUSH)

    def end_rewrite(self) -> None:
        with self.lock:
            self._on(Event.END_REWRITE)

    def cut_short(self) -> None:
        with self.lock:
            self._on(Event.STOP)

    @abstractmethod
    def _disown(self) -> None:
        """What the kernel has cached is not what the name holds, so later opens must get a new node."""

    def _is_saved_on(self, occasion: Occasion) -> bool:
        """A program that asks for a save that can never be made is told so."""
        if self.state is State.BROKEN and occasion in (Occasion.FLUSH, Occasion.DEMAND):
            raise Refused(self._lost_write, "not saved, because a write had failed")
        return self.state in SAVED_ON[occasion]

    def _lose_write(self, error: Exception, problems: Problems) -> None:
        """The writer may never hear of it, or go on regardless."""
        self._on(Event.LOSE_WRITE)
        self._lost_write = getattr(error, "errno", None) or errno.EIO
        self._disown()
        if self.state is State.BROKEN:
            problems.save_failed(self.path, getattr(error, "strerror", None) or os.strerror(self._lost_write))

    def _on(self, event: Event) -> None:
        if event not in (Event.OPEN, Event.CLOSE):  # an open that is given up closes again
            no_return()
        self.state = after(self.state, event)
