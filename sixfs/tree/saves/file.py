"""What every file that can be changed does as programs write to it, close it and sync it."""

import errno
import itertools
import os
import time
from abc import abstractmethod
from collections.abc import Iterator

from formats import FormatError
from formats.blocking import Lock, may_block, no_return
from formats.names import fitted
from sixfs.keys.side_names import documents_of
from sixfs.tree.nodes import FileNode, Refused, Writer
from sixfs.tree.problems import Problems
from sixfs.tree.saves.autosave import Timer
from sixfs.tree.saves.states import SAVED_ON, Event, Occasion, State, after

UNFINISHED = "unfinished"


def copy_names(name: str, label: str, limit: int) -> Iterator[str]:
    """Yield `x (label DATE).txt` for `x.txt`, and then the same with numbers."""
    date = time.strftime("%Y-%m-%d %H%M%S")
    for number in itertools.count(1):
        yield fitted(name, f" ({label} {date}{f' {number}' * (number > 1)})", limit)


class WritableFile(FileNode):
    lock: Lock
    """Held for every use of the content, and every change of state. Lookups and attributes do without."""
    state = State.CLOSED
    _timer: Timer
    _lost_write = errno.EIO  # why it is BROKEN

    @abstractmethod
    def save(self, occasion: Occasion = Occasion.DEMAND, *, sync: bool = False) -> None:
        """Save, if the state calls for that on this occasion. The caller holds the lock."""

    @property
    def is_being_rewritten(self) -> bool:
        return self.state is State.REWRITING or self.state is State.EMPTIED

    def flush(self) -> None:
        with self.lock:
            self.save(Occasion.FLUSH)

    def end_rewrite(self) -> None:
        with self.lock:
            if self.is_being_rewritten:
                self.save()

    def is_autosave_due(self) -> bool:
        is_rewriting = self.state is State.REWRITING
        return (is_rewriting or self.state in SAVED_ON[Occasion.TIMER]) and self._timer.is_due(
            self.attributes().size, saves_whole=is_rewriting or self._saves_whole
        )

    def autosave(self) -> None:
        with self.lock:
            if self.state is not State.REWRITING:
                self.save(Occasion.TIMER, sync=True)
                return
            may_block()
            started = time.monotonic()
            try:
                self._store_unfinished()
            except Exception:
                self._timer.failed(time.monotonic() - started)
                raise
            self._timer.saved(time.monotonic() - started)

    def cut_short(self, writers: list[Writer]) -> None:
        may_block()
        with self.lock:
            if not self._is_unfinished(writers):
                self.save(Occasion.TIMER, sync=True)
                return
            is_new = any(writer.has_created for writer in writers)
            outcome = "it is new" if is_new else "it keeps its old version"
            try:
                if is_new:
                    self.save(sync=True)
                    outcome += f", and is now {self._rename_unfinished()}"
                elif self.state is not State.EMPTIED:
                    outcome += f", and what was written is in {self._store_unfinished()}"
            except (OSError, FormatError) as error:
                outcome += f", and what was written is lost: {getattr(error, 'strerror', None) or error}"
            self._lose_write(OSError(errno.ECANCELED, f"the mount ended while it was written; {outcome}"))

    def _is_unfinished(self, writers: list[Writer]) -> bool:
        """A log is whole after every write. A swap file or a database's journal is made to be cut short."""
        if self.state in (State.BROKEN, State.REMOVED):
            return False
        if self.is_being_rewritten:
            return True
        is_unsaved, is_side_file = self.state is not State.SAVED, bool(documents_of(self.shown_name))
        return any(
            is_unsaved and not is_side_file if writer.reads else is_unsaved or writer.has_created
            for writer in writers
            if not writer.appends
        )

    @property
    @abstractmethod
    def _problems(self) -> Problems: ...

    @property
    def _saves_whole(self) -> bool:
        """Whether a save costs so much that a large copy is left to finish first."""
        return True

    @abstractmethod
    def _store_unfinished(self) -> str:
        """Store the unsaved content in a copy beside the file, and return the copy's name.

        A later call brings the same copy up to date, and the file's next save removes it.
        """

    @abstractmethod
    def _rename_unfinished(self) -> str:
        """Give the file the name of such a copy, and return that. It will not be used again."""

    @abstractmethod
    def _disown(self) -> None:
        """What the kernel has cached is not what the name holds, so later opens must get a new node."""

    def _is_saved_on(self, occasion: Occasion) -> bool:
        """A program that asks for a save that can never be made is told so."""
        if self.state is State.BROKEN and occasion in (Occasion.FLUSH, Occasion.DEMAND):
            raise Refused(self._lost_write, "not saved, because a write had failed")
        return self.state in SAVED_ON[occasion]

    def _lose_write(self, error: Exception) -> None:
        """The writer may never hear of it, or go on regardless."""
        self._on(Event.LOSE_WRITE)
        self._lost_write = getattr(error, "errno", None) or errno.EIO
        self._disown()
        if self.state is State.BROKEN:
            reason = getattr(error, "strerror", None) or os.strerror(self._lost_write)
            self._problems.save_failed(self.path, reason)

    def _on(self, event: Event) -> None:
        if event not in (Event.OPEN, Event.CLOSE):  # an open that is given up closes again
            no_return()
        self.state = after(self.state, event)
