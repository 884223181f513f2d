"""What the handlers of all requests share, and the guard around each."""

import errno
import functools
import os
import select
from collections.abc import Callable, Collection, Coroutine
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3
import trio
from pyfuse3 import FUSEError

from sixfs.fuse.ahead import ReadAhead
from sixfs.fuse.calls import call, explain
from sixfs.fuse.handles import Handles
from sixfs.fuse.indexers import Indexers
from sixfs.fuse.inodes import Inodes
from sixfs.fuse.listings import Listing
from sixfs.fuse.notices import Notices
from sixfs.fuse.retries import Retries
from sixfs.fuse.settings import Settings
from sixfs.fuse.status import status_report
from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.files import OpenFile
from sixfs.vfs.filesystem import Filesystem

T = TypeVar("T")
Rest = ParamSpec("Rest")
S = TypeVar("S", bound="Session")
Handler = Callable[Concatenate[S, int, Rest], Coroutine[Any, Any, T]]


def guarded(
    *, by_handle: bool = False, changes: bool = False, catches_up: bool = False
) -> Callable[[Handler[S, Rest, T]], Handler[S, Rest, T]]:
    """Turn whatever a handler raises into a `FUSEError`, since any other exception would end the mount.

    The reason is reported under the path that the handler's first arguments give: an inode or a handle, and
    perhaps a name. A handler that `changes` something is refused once the mount is ending. One that goes by
    what is remembered first `catches_up` with what other programs have changed.
    """

    def guard(handler: Handler[S, Rest, T]) -> Handler[S, Rest, T]:
        @functools.wraps(handler)
        async def guarded_handler(self: S, number: int, /, *rest: Rest.args, **named: Rest.kwargs) -> T:
            try:
                if changes:
                    self.refuse_if_ending()
                if catches_up and (self.events.poll(0) or self.fs.invalidation.urgent):
                    self.notices.wake()
                    await call(self.fs.catch_up)
                return await handler(self, number, *rest, **named)
            except Exception as error:
                if isinstance(error, FUSEError):
                    raise
                name = os.fsdecode(rest[0]) if rest and isinstance(rest[0], bytes) else ""
                raise FUSEError(self.report(error, self.entry_of(number, by_handle), name)) from None

        return guarded_handler

    return guard


class Session(pyfuse3.Operations):
    """The inodes and the handles that the kernel has been given."""

    supports_dot_lookup = False
    is_ending = False
    """From now on, only the files that are open for writing can change."""
    cut_off: Collection[OpenFile] = ()
    """Those files, once their time is up. Only the writes that the kernel holds are still taken."""

    def __init__(self, fs: Filesystem, settings: Settings) -> None:
        super().__init__()
        self.fs, self._settings, self._traits = fs, settings, settings.traits
        self.enable_writeback_cache = not self._traits.keeps_own_times
        self.enable_acl = self._traits.has_xattrs
        self.inodes, self.handles, self.retries = Inodes(fs.root), Handles(), Retries(fs)
        self.status = functools.partial(status_report, fs, settings, self.handles, self.inodes)
        self.listings: dict[int, Listing] = {}
        self.notices = Notices(fs, self.inodes, settings)
        self.events = select.poll()
        self.background: trio.Nursery
        self._ahead = ReadAhead(self.inodes)
        self._indexers = Indexers() if settings.bars_indexers else None

    def entry_of(self, number: int, is_handle: bool) -> Entry:
        """The root stands in for what the kernel has let go of meanwhile."""
        if is_handle and (listing := self.listings.get(number)):
            return listing.folder
        handle = self.handles.get(number)
        inode = handle and handle.inode if is_handle else self.inodes.get(number)
        return inode.entry if inode else self.fs.root

    def report(self, error: Exception, entry: Entry, name: str = "") -> int:
        code, reason = explain(error)
        if reason:
            self.fs.problems.report(entry.path_of(name) if name else entry.path, reason)
        return code

    async def call_unasked(self, entry: Entry, function: Callable[..., object], *arguments: object) -> None:
        """No request waits for this call, so a failure is only reported."""
        try:
            await call(function, *arguments)
        except Exception as error:  # noqa: BLE001
            self.report(error, entry)

    def refuse_if_ending(self) -> None:
        if self.is_ending:
            raise Refused(errno.EROFS, "the mount is ending")
