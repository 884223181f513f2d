"""A SAFE file on disk with its journal: patched in place, and recovered when it is opened."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext, suppress
from typing import NamedTuple

from formats.blocking import may_block
from formats.errors import Damaged
from formats.safe.editing import journal
from formats.safe.editing.journal import Journal, Patched, journal_name
from formats.safe.payload.layout import Patch
from formats.source import FileSource, Source
from formats.storage import leases, links
from formats.storage.capabilities import Capabilities, capabilities_of
from formats.storage.identity import signature
from formats.storage.leftovers import age
from formats.storage.shared import SharedFile
from formats.storage.syscalls import sync_folder

LONGEST_SAVE = 60
"""Where a save's lock cannot be seen, a journal younger than this many seconds may still be in use."""


class Change(NamedTuple):
    """What turns the stored version into the next one."""

    size: int
    landmarks: list[tuple[int, int]]
    patches: Callable[[], Iterable[Patch]]


class StoredFile(SharedFile):
    """The one way to open a SAFE file on disk."""

    _patched: Patched | None = None
    is_unchanged = False
    """Whether it has the signature that was expected, so that no save has touched it since."""

    def __init__(
        self,
        dir_fd: int,
        name: str,
        capabilities: Capabilities | None = None,
        *,
        fresh: int | None = None,
        unchanged: object = None,
    ) -> None:
        """`fresh` is the descriptor of a file that is about to get this name.

        `unchanged` is a signature under which the file is known to be whole.
        """
        # Going by `SharedFile` would add a call to every open in a mount.
        FileSource.__init__(self, name if fresh is None else fresh, dir_fd=dir_fd)
        self.capabilities = capabilities or capabilities_of(self.fd)
        self.is_unchanged = signature(self.status) == unchanged
        if fresh is not None or self.is_unchanged:
            return
        try:
            if self._journal_place(dir_fd, name):  # its save has died, or has the lock
                may_block()
                with self.commit_lock():
                    self.recover(dir_fd, name)
            else:  # and now that the file is open, no save can get the lease to patch it
                self.refresh()
        except BaseException:
            self.close()
            raise

    @property
    def content(self) -> Source:
        """This file, or its view through a journal that could not be applied."""
        return self._patched or self

    def read_and_close(self) -> bytes:
        """Return all of a small file. If it has been cut short meanwhile, its checks will tell."""
        try:
            patched = self._patched
            return patched.read_at(0, patched.size) if patched else os.pread(self.fd, self.size, 0)
        finally:
            self.close()

    @property
    def is_read_through_journal(self) -> bool:
        """If so, it cannot be given a second one."""
        return self._patched is not None

    def can_patch(self) -> bool:
        return not self.is_read_through_journal and self.can_change_in_place()

    def patch(self, dir_fd: int, name: str, change: Change, *, insist: bool = False) -> bool:
        """Change the file in place, durably and all or nothing. The caller holds the commit lock.

        If another program has the file open, the result is False and nothing has changed, unless we `insist`.
        """
        if not (insist or self.take_for_writing()):
            return False
        journal.write(dir_fd, name, self, change.size, change.landmarks, change.patches())
        with (
            FileSource(journal_name(name), dir_fd=dir_fd) as file,
            self.for_writing() if insist else nullcontext(self.fd) as fd,
        ):
            written = Journal.parse(file)
            if written is None:
                raise Damaged("the journal did not read back as it was written")
            if is_done := insist or leases.take_alone(fd):  # as late as can be, since it holds others up
                try:
                    _reserve(written, fd, dir_fd, name)
                    written.apply(fd)
                finally:
                    leases.drop(fd)
                os.fsync(fd)
        journal.remove(dir_fd, name)
        self.refresh()
        return is_done

    def recover(self, dir_fd: int, name: str) -> None:
        """Finish an interrupted save, or drop its journal. The caller holds the commit lock."""
        self.refresh()
        if not (self.is_at(dir_fd, name) and (place := self._journal_place(dir_fd, name))):
            return
        with ExitStack() as stack:
            file = stack.enter_context(FileSource(journal_name(place[1]), dir_fd=place[0]))
            found = Journal.parse(file)
            may_be_in_use = not self.capabilities.is_local and age(file.status) < LONGEST_SAVE
            if found and found.is_half_applied(self):
                try:
                    if may_be_in_use or not self._trusts(file.status):
                        raise PermissionError
                    with self.for_writing() as fd:
                        found.apply(fd)
                        os.fsync(fd)
                except OSError:
                    self._patched = Patched(self, found)
                    self._resources.push(stack.pop_all())
                    return
        self.refresh()
        if not may_be_in_use:
            with suppress(OSError):  # in a read-only folder it stays, and does no harm
                journal.remove(*place)

    def _journal_place(self, dir_fd: int, name: str) -> tuple[int, str] | None:
        """Return the folder and the name under which it has a journal, if it has one."""
        if has_journal(dir_fd, name):
            return dir_fd, name
        shared = links.shared_place(self.fd, dir_fd) if self.capabilities.has_true_inodes else None
        return shared if shared and has_journal(*shared) else None

    def _trusts(self, journal_status: os.stat_result) -> bool:
        """In a shared folder, someone who may not write the file must not get it written by a journal."""
        return journal_status.st_uid in (0, self.status.st_uid, os.geteuid()) or bool(
            self.status.st_mode & 0o022
        )


def _reserve(written: Journal, fd: int, dir_fd: int, name: str) -> None:
    try:
        written.reserve(fd)
    except OSError:
        os.ftruncate(fd, written.old_size)
        os.fsync(fd)
        journal.remove(dir_fd, name)
        sync_folder(dir_fd)
        raise


def has_journal(dir_fd: int, name: str) -> bool:
    return os.access(journal_name(name), os.F_OK, dir_fd=dir_fd, follow_symlinks=False)
