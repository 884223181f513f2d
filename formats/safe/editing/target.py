"""The file on disk that an editor saves to: by patching it, or by putting a whole new file in its place."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial

from formats.errors import Conflict
from formats.safe.editing.commits import GONE, committing
from formats.safe.editing.draft import Draft
from formats.safe.editing.stored import Change, StoredFile
from formats.safe.locks.header import Envelope, Header
from formats.safe.payload.layout import LINEAR_START, Layout, read_layout
from formats.safe.payload.reader import checked_reader
from formats.source import CHUNK_SIZE, FileSource, chunks
from formats.storage import links
from formats.storage.copies import MEMORY_LIMIT, copy_content
from formats.storage.modes import made_writable
from formats.storage.pending import PendingFile, close_quietly
from formats.storage.place import Place
from formats.storage.snapshot import Snapshot
from formats.storage.syscalls import copy_attributes, if_allowed, sync_folder

Times = tuple[int, int]
"""Access and modification time, in nanoseconds."""
LEASE_TRIES, LEASE_PAUSE = 10, 0.05


class Target:
    """It has the stored version, and whatever keeps that readable while the next one is made."""

    memory_limit = MEMORY_LIMIT
    """A copy of the stored version is kept in memory only up to this size."""
    leaves_links = False
    """Whether the next version must be a new file for this name alone, though it was linked on purpose."""

    def __init__(self, place: Place) -> None:
        """Call `open` or `create` next. The target owns `place`."""
        self.place = place
        self.stored: StoredFile | None = None
        """The version that was opened or last saved. A new file has none."""
        self._capabilities = place.capabilities
        self._spare: PendingFile | None = None  # a new file's first temporary file, until the draft takes it
        self._first: PendingFile | None = None  # that file, which has the attributes from the start
        self._new_fd: int | None = None
        self._snapshot: Snapshot | None = None

    def open(self) -> Layout:
        self.stored = StoredFile(self.place.dir_fd, self.place.name, self._capabilities)
        return read_layout(self.stored.content)

    def create(self, mode: int) -> None:
        self._first = self._spare = self.place.new_file(mode)
        self._new_fd = os.dup(self._spare.fd)

    def close(self) -> None:
        self._close_stored()
        if self._spare:
            self._spare.close()
        self.place.close()

    @property
    def fd(self) -> int:
        fd = self.stored.fd if self.stored else self._new_fd
        assert fd is not None
        return fd

    @property
    def size_in_memory(self) -> int:
        holder = self._snapshot or self.stored
        return holder.size_in_memory if holder else 0

    def new_file(self) -> PendingFile:
        spare, self._spare = self._spare, None
        return spare or self.place.new_file()

    def read_layout(self, header: Header | None = None, *, snapshot: bool = False) -> Layout:
        """With `snapshot`, the layout goes on reading this version if another program overwrites it."""
        assert self.stored
        self._drop_snapshot()
        if snapshot:
            self._snapshot = Snapshot(self.stored, self.stored.content, self.new_file, self.memory_limit)
        return read_layout(self._snapshot or self.stored.content, header)

    def set_aside(self, *, if_small: bool = False) -> None:
        """Go on with a private copy of the stored version, and let go of the file itself."""
        if self.stored:
            if self._snapshot:
                self._snapshot.release()
            self.stored.set_aside(if_small=if_small, memory_limit=self.memory_limit)

    def attribute_holder(self) -> AbstractContextManager[int]:
        """The descriptor that has the file's owner, mode and times, for a `with` block.

        Without true inodes, that is whatever has the file's name, for as long as something has.
        """
        if self.stored and not self._capabilities.has_true_inodes:
            return self._holder_of_the_name()
        return nullcontext(self.fd)

    def status(self) -> os.stat_result:
        with self.attribute_holder() as fd:
            return self._last_status(fd) or os.fstat(fd)

    def take_attributes(self, model: "Target", *, keep_others: bool) -> None:
        with self.attribute_holder() as fd:
            model._pass_attributes_to(fd, keep_others=keep_others)

    def set_times(self, times: Times | None) -> None:
        with self.attribute_holder() as fd:
            _set_times(fd, times)

    def sync(self) -> None:
        if self._capabilities.is_local:  # elsewhere, every save is synced
            os.fsync(self.fd)
            sync_folder(self.place.dir_fd)

    @contextmanager
    def patched(self, draft: Draft, changed: list[int]) -> Iterator[bool]:
        """Save in place, if that is possible and writes less than a new file would. Yield whether it was.

        Other saves are kept out until the block ends.
        """
        stored, base, count = self.stored, draft.base, draft.count
        has_true_inodes = self._capabilities.has_true_inodes
        if (
            not (stored and base and draft.keys is base.keys)
            or self.leaves_links
            or (
                changed
                and not (has_true_inodes and 2 * len(changed) < count and base.layout.can_patch(count))
            )
        ):
            yield False
            return
        with self._committing(base.layout) as found:
            is_there = found is stored if has_true_inodes else found is not None
            can_patch = is_there and (not changed or stored.can_patch())
            if can_patch and changed:
                if self._snapshot:
                    self._snapshot.release()
                can_patch = stored.patch(self.place.dir_fd, self.place.name, _patches(draft, changed))
            yield can_patch
        stored.reopen_read_only()  # which tells a sync tool that watches the file that it has been written

    def shared_journal(self) -> tuple[int, str] | None:
        """If the file has other names that must show its next version too, return where its journal goes."""
        stored, place = self.stored, self.place
        if not stored or self.leaves_links or not self._capabilities.has_true_inodes:
            return None
        has_others = os.fstat(stored.fd).st_nlink > bool(place.name)
        return links.shared_place(stored.fd, place.dir_fd) if has_others else None

    def overwrite(self, draft: Draft, changed: list[int], base: Layout, journal: tuple[int, str]) -> None:
        """Save in place, whatever has changed. A program that has the file open gets a moment to close it."""
        stored = self.stored
        assert stored
        with ExitStack() as stack:
            if draft.base and draft.keys is draft.base.keys and base.can_patch(draft.count):
                change = _patches(draft, changed)
            else:
                whole = stack.enter_context(FileSource(draft.write_out(changed).fd))
                start = min(len(base.header.text), whole.size - LINEAR_START.size)
                change = Change(
                    whole.size,
                    [(start, LINEAR_START.size)],
                    lambda: zip(itertools.count(0, CHUNK_SIZE), chunks(whole)),
                )
            stack.enter_context(made_writable(stored.fd))
            os.fsync(stored.fd)  # for the mark, without which the journal is not found
            for tries_left in reversed(range(LEASE_TRIES)):
                with self._committing(base) as found:
                    if found is not stored or stored.is_read_through_journal:
                        raise Conflict
                    if self._snapshot:
                        self._snapshot.release()
                    if stored.patch(*journal, change, insist=not tries_left):
                        break
                time.sleep(LEASE_PAUSE)
        stored.reopen_read_only()

    def replace(
        self, file: PendingFile, base: Layout | None, envelope: Envelope, times: Times | None, *, sync: bool
    ) -> Layout | None:
        """Give `file` the name in one step, if that still holds `base`. The caller syncs the folder.

        On a filesystem that is not local, return its layout, as read before anyone else could replace it.
        """
        try:
            fresh, layout = self._publish(file, base, envelope, times, sync=sync)
        except OSError as error:
            if error.errno not in (*GONE, errno.EXDEV):
                raise
            with self.place.new_file() as copy:  # the file went with its folder, or was swept away
                copy_content(file.fd, copy.fd)
                _verify(copy, envelope)
                fresh, layout = self._publish(copy, base, envelope, times, sync=True)
        self._close_stored()
        self.stored = fresh
        return layout

    @contextmanager
    def _holder_of_the_name(self) -> Iterator[int]:
        with ExitStack() as stack:
            fd = self.fd
            with suppress(OSError):
                fd = stack.enter_context(FileSource(self.place.name, dir_fd=self.place.dir_fd)).fd
            yield fd

    def _publish(
        self, file: PendingFile, base: Layout | None, envelope: Envelope, times: Times | None, *, sync: bool
    ) -> tuple[StoredFile, Layout | None]:
        dir_fd, name, is_local = self.place.dir_fd, self.place.name, self._capabilities.is_local
        if not is_local:
            os.fsync(file.fd)  # first, or a write that is still on its way would move the time
        if file is not self._first:
            self._pass_attributes_to(file.fd)
        _set_times(file.fd, times)
        if sync and is_local:
            os.fsync(file.fd)
        fresh = StoredFile(dir_fd, name, self._capabilities, fresh=file.fd)
        try:
            if not is_local:
                fresh.set_aside(if_small=True, memory_limit=self.memory_limit)
            layout = None if is_local else read_layout(fresh, envelope.header)
            # A new local file has no version to check, and the one step that names it fails on a taken name.
            with nullcontext() if is_local and not self.stored else self._committing(base) as found:
                is_put_back = base is not None and not found
                if is_put_back:  # unchanged blocks were copied unread, from a file that nothing vouches for
                    _verify(file, envelope)
                may_be_cached = is_put_back and not is_local
                try:
                    file.publish(dir_fd, name, replace=bool(found) or may_be_cached)
                except FileExistsError:
                    raise Conflict from None
        except BaseException:
            fresh.close()
            raise
        return fresh, layout

    @contextmanager
    def _committing(self, base: Layout | None) -> Iterator[StoredFile | None]:
        stored, snapshot = self.stored, self._snapshot
        with committing(self.place, stored, base and base.fingerprint) as found:
            is_same_file = found and stored and os.path.samestat(found.status, stored.status)
            if is_same_file and snapshot and snapshot.is_contested():
                raise Conflict
            yield found

    def _pass_attributes_to(self, fd: int, *, keep_others: bool = False) -> None:
        with self.attribute_holder() as model:
            if last := self._last_status(model):
                with if_allowed():
                    os.fchmod(fd, stat.S_IMODE(last.st_mode))
            else:
                with suppress(FileNotFoundError):  # the file that stood for a new one went with its folder
                    copy_attributes(model, fd, keep_others=keep_others)

    def _last_status(self, holder: int) -> os.stat_result | None:
        """If the file has lost its name, its descriptor is a private copy's, or cannot be asked any more."""
        is_gone = self.stored and holder == self.stored.fd and not self._capabilities.has_true_inodes
        return self.stored.status if self.stored and is_gone else None

    def _drop_snapshot(self) -> None:
        if self._snapshot:
            self._snapshot.close()
        self._snapshot = None

    def _close_stored(self) -> None:
        self._drop_snapshot()
        if self.stored:
            with suppress(OSError):  # as in `close_quietly`
                self.stored.close()
        elif self._new_fd is not None:
            fd, self._new_fd = self._new_fd, None
            close_quietly(fd)


def _patches(draft: Draft, changed: list[int]) -> Change:
    assert draft.base
    layout = draft.base.layout
    return Change(
        layout.file_size(draft.size), layout.landmarks(draft.count), partial(draft.patches, changed)
    )


def _verify(file: PendingFile, envelope: Envelope) -> None:
    with FileSource(file.fd) as source:
        checked_reader(read_layout(source), envelope).verify()


def _set_times(fd: int, times: Times | None) -> None:
    if times:
        with if_allowed():
            os.utime(fd, ns=times)
