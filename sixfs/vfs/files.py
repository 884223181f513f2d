"""The life of an open file, in any store: its users, its draft, and when that is saved."""

import errno
import itertools
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from formats import FormatError
from formats.blocking import may_block, no_return
from formats.names import fitted
from formats.source import view_at
from formats.storage.capabilities import folded
from sixfs.keys.side_names import documents_of
from sixfs.vfs.autosave import Timer
from sixfs.vfs.entries import SUSPECT, Changes, Entry, Refused, Stale
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.states import SAVED_ON, Event, Occasion, State, after
from sixfs.vfs.store import Draft, Opened

UNFINISHED = "unfinished"
WRITING = os.O_ACCMODE | os.O_TRUNC
"""An open with any of these flags can change the file."""


class Writer(NamedTuple):
    """How a program has a file open for writing."""

    reads: bool
    appends: bool
    has_created: bool
    """It has made the file, and has not synced or renamed it since."""


def copy_names(name: str, label: str, limit: int) -> Iterator[str]:
    """Yield `x (label DATE).txt` for `x.txt`, and then the same with numbers."""
    date = time.strftime("%Y-%m-%d %H%M%S")
    for number in itertools.count(1):
        yield fitted(name, f" ({label} {date}{f' {number}' * (number > 1)})", limit)


def file_of(fs: Filesystem, entry: Entry) -> "OpenFile":
    with fs.lock:
        entry.file = entry.file or OpenFile(fs, entry)
        return entry.file


class OpenFile:
    """All who have one entry open share this. They read what the store opened, until one needs a draft.

    A `with` block pins the entry, so that a lookup does not take our own change for another program's.
    """

    # Most files are only ever read, so these start as the class's, and take no room in each.
    users = 0
    state = State.CLOSED
    opened: Opened | None = None
    draft: Draft | None = None
    lost_write = errno.EIO
    """Why it is BROKEN."""
    _timer: Timer
    _charged = 0  # what its draft takes of the mount's memory
    _announced: tuple[dict[str, Entry], str] | None = None

    def __init__(self, fs: Filesystem, entry: Entry) -> None:
        self.entry, self._fs = entry, fs
        self.lock = entry.store.new_lock()
        """It is held to open and close, for every use of the draft, and for every change of state."""

    def __enter__(self) -> None:
        self.entry.pins += 1

    def __exit__(self, *exception: object) -> None:
        self.entry.pins -= 1

    def open(self, flags: int, any_version: bool = False) -> None:
        """Each call is paired with a `close`. `any_version` is for an entry that was just looked up."""
        entry = self.entry
        with self.lock:
            try:
                if (self.users or entry.is_dropped) and not (any_version or self._is_current()):
                    raise Stale
                if flags & WRITING:
                    self._open_for_writing(Event.OPEN_EMPTY if flags & os.O_TRUNC else None)
                else:
                    self.opened = self.opened or entry.store.open(entry, any_version)
                    self.users += 1
            except Stale:
                self._fs.invalidation.drop(entry)
                raise
            if entry.folder.trust < SUSPECT:
                self.announce()

    def start_new(self, draft: Draft) -> None:
        self.opened = self.draft = draft
        self.users, self._timer = 1, Timer()
        self._fs.drafts.add(self)
        self.state = State.CREATED if draft.replaces_older else State.CHANGED
        self._timer.changed(0)
        self.announce()

    def close(self) -> None:
        with self.lock:
            try:
                if self.draft and self.users == 1:
                    self.save(Occasion.LAST_CLOSE)
            except Exception:
                self._leave()
                raise
            self._leave()

    @contextmanager
    def editing(self) -> Iterator[Draft]:
        """Yield the draft, which lasts just for this block if nobody has the file open."""
        with self.lock:
            if not self.draft:
                reader, self.draft = self.opened, self.entry.store.edit(self.entry)
                self.opened, self._timer = self.draft, Timer()
                self._fs.drafts.add(self)
                if self.state is State.CLOSED:
                    self._on(Event.OPEN)
                if reader:
                    reader.close()
            self.users += 1
            try:
                yield self.draft
            finally:
                self._leave()

    def read(self, offset: int, length: int) -> bytes | bytearray | memoryview:
        opened = self.opened
        if opened and opened is not self.draft:
            try:
                return view_at(opened.source, offset, length)
            except Exception:
                if not self.draft:  # or else a writer has just come, and closed it
                    raise
        with self.lock:
            assert self.draft
            return self.draft.read(offset, length)

    def follow(self) -> None:
        """Take in what was added to the file since it was opened."""
        entry = self.entry
        with self.lock:
            if self.opened and self.opened.grows:
                found = entry.store.current(entry)
                if found and found is not entry and entry.store.continues(entry, found):
                    self.opened.follow(entry, found)

    def write(self, offset: int, data: bytes) -> None:
        with self.lock:
            assert self.draft
            try:
                self.draft.write(offset, data)
                if self._fs.memory.left < 0:
                    self.draft.spill()
            except Exception as error:
                self._lose_write(error)
                raise
            self.edited(Event.WRITE, len(data))

    def resize(self, size: int) -> None:
        with self.lock:
            is_open = bool(self.users)
            if not is_open:
                may_block()  # for the save
            with self.editing() as draft:
                was_empty = not self.entry.stat.size
                self._begin(draft, None if size else Event.TRUNCATE_EMPTY, is_opening=not is_open)
                if size != self.entry.stat.size:
                    draft.truncate(size)
                    self.edited(Event.WRITE)
                elif was_empty and self.state in (State.EMPTIED, State.CREATED):  # so it is meant to be empty
                    self.edited(Event.WRITE)
                if not is_open:
                    self.save()

    def change(self, changes: Changes) -> None:
        entry = self.entry
        # After a rename or an unlink, the kernel sends back the time that it was given.
        if self.draft or not (entry.is_removed or changes == Changes(mtime_ns=entry.stat.mtime_ns)):
            with self.lock, self:
                entry.store.change(entry, changes)

    def set_xattr(self, name: str, value: bytes | None) -> None:
        with self.lock, self:
            self.entry.store.set_xattr(self.entry, name, value)

    def edited(self, event: Event, length: int = 0) -> None:
        """The draft has changed."""
        self._on(event)
        self._timer.changed(length)
        self._take_stock()

    def flush(self) -> None:
        """A descriptor that could write was closed."""
        with self.lock:
            self.save(Occasion.FLUSH)

    def sync(self) -> None:
        may_block()
        with self.lock:
            if self.draft:
                self.save(sync=True)
                self.entry.store.commit()
            else:
                self.entry.store.sync(self.entry)

    @property
    def is_being_rewritten(self) -> bool:
        """Whether it was emptied, and has not been saved since."""
        return self.state is State.REWRITING or self.state is State.EMPTIED

    @property
    def is_unsaved(self) -> bool:
        return self.state is State.SAVING or self.state in SAVED_ON[Occasion.DEMAND]

    def end_rewrite(self) -> None:
        """The program that emptied the file is done with it."""
        with self.lock:
            if self.is_being_rewritten:
                self.save()

    def save(self, occasion: Occasion = Occasion.DEMAND, *, sync: bool = False) -> None:
        """Save, if the state calls for that on this occasion. The caller holds the lock."""
        if self.state is State.BROKEN and occasion in (Occasion.FLUSH, Occasion.DEMAND):
            raise Refused(self.lost_write, "not saved, because a write had failed")
        if (draft := self.draft) and self.state in SAVED_ON[occasion]:
            with self._fs.problems.saving(self.entry):
                draft.prepare_save(sync=sync)
                with self.saving(Event.POSTPONE if occasion is Occasion.TIMER else Event.FAIL):
                    draft.save(sync=sync)
        elif draft and sync and self.state is State.SAVED:
            with self:
                draft.save(sync=True)

    @contextmanager
    def saving(self, on_error: Event = Event.FAIL) -> Iterator[None]:
        """The block stores the draft."""
        entry = self.entry
        assert self.draft
        self._on(Event.SAVE)
        with self, self._timer:
            try:
                yield
            except BaseException as error:
                self._on(on_error)
                if not self.draft.can_retry:
                    self._lose_write(error)
                elif on_error is Event.FAIL:
                    self._fs.invalidation.drop(entry, is_cache_wrong=True)
                raise
            entry.saved_at = time.monotonic()
            self._on(Event.SUCCEED)
            self._take_stock()
        self._fs.problems.forget_failed_save_of(entry)

    def is_autosave_due(self) -> bool:
        draft, is_rewriting = self.draft, self.state is State.REWRITING
        if not (draft and (is_rewriting or self.state in SAVED_ON[Occasion.TIMER])):
            return False
        return self._timer.is_due(self.entry.stat.size or 0, saves_whole=is_rewriting or draft.saves_whole)

    def autosave(self) -> None:
        """Save a file that stays open. If that fails, its changes are kept for the next try."""
        with self.lock:
            if not (self.draft and self.state is State.REWRITING):
                self.save(Occasion.TIMER, sync=True)
                return
            may_block()
            with self._timer:
                self.draft.store_unfinished()

    def cut_short(self, writers: list[Writer]) -> None:
        """The mount has ended under these writers. Half a version must not pass for a whole one."""
        may_block()
        with self.lock:
            if not (self.draft and self._is_unfinished(writers)):
                self.save(Occasion.TIMER, sync=True)
                return
            is_new = any(writer.has_created for writer in writers)
            outcome = "it is new" if is_new else "it keeps its old version"
            try:
                if is_new:
                    self.save(sync=True)
                    outcome += f", and is now {self.draft.rename_unfinished()}"
                elif self.state is not State.EMPTIED:
                    outcome += f", and what was written is in {self.draft.store_unfinished()}"
            except (OSError, FormatError) as error:
                outcome += f", and what was written is lost: {getattr(error, 'strerror', None) or error}"
            self._lose_write(OSError(errno.ECANCELED, f"the mount ended while it was written; {outcome}"))

    def let_go(self) -> None:
        """It is about to lose its name. Whoever has it open can still read it, and open it for writing."""
        if self.users and not self.draft:
            with suppress(OSError, FormatError), self.editing():
                pass
        if self.opened:
            self.opened.let_go()

    def removed(self) -> None:
        self._on(Event.REMOVE)
        self.entry.stat = self.entry.stat._replace(links=0)
        if self.draft:
            self.draft.removed()

    def announce(self) -> None:
        """While it is open in a folder that is not watched, another spelling of its name can find it."""
        announced, self._announced, entry = self._announced, None, self.entry
        if announced and announced[0].get(announced[1]) is entry:
            announced[0].pop(announced[1], None)
        if self.users and entry.folder.trust < SUSPECT:
            files, key = self._announced = entry.folder.dentries.open, folded(entry.name)
            files[key] = entry

    def _is_current(self) -> bool:
        if self.state is State.REMOVED or (
            self.entry.is_dropped and self.entry in self._fs.hard_links.nameless
        ):
            return bool(self.users)
        self.follow()
        return not self.entry.is_dropped and self._fs.is_current(self.entry)

    def _open_for_writing(self, emptying: Event | None) -> None:
        with self.editing() as draft:
            self._begin(draft, emptying, is_opening=True)
            self.users += 1

    def _begin(self, draft: Draft, emptying: Event | None, *, is_opening: bool) -> None:
        had_content = bool(self.entry.stat.size)
        must_save = draft.begin(empty=emptying is not None, is_opening=is_opening)
        if emptying and had_content:
            self.edited(emptying)
        elif must_save or (draft.is_modified and self.state is State.SAVED):
            self.edited(Event.WRITE)
        else:
            self._take_stock()
        if must_save:
            self.save(sync=True)

    def _leave(self) -> None:
        self.users -= 1
        if self.users:
            return
        opened, draft, self.opened, self.draft = self.opened, self.draft, None, None
        assert opened
        if self._announced:
            self.announce()
        if draft:
            self._on(Event.CLOSE)
            self._fs.drafts.discard(self)
            self._take_stock()
            if draft.is_modified:
                self._fs.invalidation.drop(self.entry, is_cache_wrong=True)
        elif opened.grows:
            self._fs.invalidation.suspect(self.entry)
        opened.close()

    def _take_stock(self) -> None:
        size = 0
        if self.draft:
            self.entry.stat, size = self.draft.stat(), self.draft.size_in_memory
        if size != self._charged:
            self._fs.memory.charge(size - self._charged)
            self._charged = size

    def _is_unfinished(self, writers: list[Writer]) -> bool:
        """A log is whole after every write. A swap file or a database's journal is made to be cut short."""
        if self.state in (State.BROKEN, State.REMOVED):
            return False
        if self.is_being_rewritten:
            return True
        is_unsaved, is_side_file = self.state is not State.SAVED, bool(documents_of(self.entry.name))
        return any(
            is_unsaved and not is_side_file if writer.reads else is_unsaved or writer.has_created
            for writer in writers
            if not writer.appends
        )

    def _lose_write(self, error: BaseException) -> None:
        """The writer may never hear of it, or go on regardless."""
        assert self.draft
        self._on(Event.LOSE_WRITE)
        self.lost_write = getattr(error, "errno", None) or errno.EIO
        self._fs.invalidation.drop(self.entry, is_cache_wrong=True)
        if self.state is State.BROKEN:
            self.draft.abandon()
            reason = getattr(error, "strerror", None) or os.strerror(self.lost_write)
            self._fs.problems.save_failed(self.entry.path, reason)

    def _on(self, event: Event) -> None:
        if event not in (Event.OPEN, Event.CLOSE):  # an open that is given up closes again
            no_return()
        self.state = after(self.state, event)
