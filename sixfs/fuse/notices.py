"""Makes the kernel forget: what others have changed, times of its own, and what does not fit in memory."""

import os
import select
import stat
import threading
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pyfuse3
import trio

from sixfs import mount_table
from sixfs.fuse.calls import call, on_worker
from sixfs.fuse.inodes import Inode, Inodes
from sixfs.fuse.settings import Settings
from sixfs.paths import upwards
from sixfs.vfs.entries import Entry
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.invalidation import Notice

PAUSE = 0.02
"""Events are gathered for so many seconds, as the mount's own changes come in bursts."""
IDLE = 0.5
_STOP = Notice(None)


class Notices:
    """A notice can wait for a request in flight, so a thread of its own sends them."""

    def __init__(self, fs: Filesystem, inodes: Inodes, settings: Settings) -> None:
        self._fs, self._inodes, self._mountpoint = fs, inodes, settings.mountpoint
        self._kernel_keeps_times = not settings.traits.keeps_own_times
        self._queue = fs.invalidation.notices
        self._thread = threading.Thread(target=self._send_each, name="notices", daemon=True)
        self._is_stopped = False
        self._changed: dict[Entry, dict[Inode, None]] = {}  # by folder, closed files with times of their own
        self._counts: dict[Entry, int] = {}  # the count of changes of each of those folders, a pause ago
        self._nap = trio.CancelScope()

    def changed(self, inode: Inode) -> None:
        """A file has been changed through the mount. Once it is closed, the kernel must take our times."""
        entry = inode.entry
        inode.has_own_times = self._kernel_keeps_times and stat.S_ISREG(entry.stat.mode)
        if inode.has_own_times and not (entry.is_dropped or (entry.file and entry.file.users)):
            self._changed.setdefault(entry.folder, {})[inode] = None
            self._counts.pop(entry.folder, None)
            self.wake()

    def wake(self) -> None:
        self._nap.cancel()

    async def run(self, requests_check: "select.poll") -> None:
        """`requests_check` is what a request polls, to see whether there are events."""
        self._thread.start()
        fs, invalidation = self._fs, self._fs.invalidation
        while True:
            if (events := fs.top.inside.events()) is not None:
                requests_check.register(events, select.POLLIN)
            with trio.move_on_after(IDLE) as self._nap:
                if not (invalidation.suspects or invalidation.outdated or self._changed or self._is_full()):
                    await (trio.sleep_forever() if events is None else trio.lowlevel.wait_readable(events))
            await call(fs.catch_up)
            await trio.sleep(PAUSE)
            await call(fs.settle)
            self._renew_times()
            if self._is_full() and self._queue.empty():
                self._evict(await on_worker(self._folders_in_use))

    async def stop(self) -> None:
        """Call this while requests are still answered, and before the connection is closed."""
        self._is_stopped = True
        self._queue.put(_STOP)
        if self._thread.is_alive():
            await on_worker(self._thread.join)

    def _is_full(self) -> bool:
        return len(self._inodes) > self._inodes.most * 3 // 4

    def _renew_times(self) -> None:
        """A folder that is still being written is left for later, as a notice would have to wait for it."""
        for folder in list(self._changed):
            if self._counts.get(folder) != folder.dentries.changes:
                self._counts[folder] = folder.dentries.changes
                continue
            del self._counts[folder]
            for inode in self._changed.pop(folder):
                self._forget_if_closed(inode.entry)

    def _evict(self, in_use: set[str]) -> None:
        inodes = self._inodes
        for number in list(islice(inodes, len(inodes) - inodes.most * 2 // 3)):
            inodes[number] = inode = inodes.pop(number)  # one that stays has its next turn last
            entry = inode.entry
            if entry.name and not (entry.dentries and (entry.dentries.children or entry.path in in_use)):
                self._forget_if_closed(entry)

    def _forget_if_closed(self, entry: Entry) -> None:
        if not (entry.is_dropped or (entry.file and entry.file.users)):
            self._fs.invalidation.forget_name(entry)

    def _folders_in_use(self) -> set[str]:
        """If the kernel forgot one of these names, a shell would lose its path, or a mount its place."""
        paths = mount_table.all_mountpoints()
        for link in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                paths.append(os.readlink(link / "cwd"))
        return {above.removeprefix(f"{self._mountpoint}/") for path in paths for above in upwards(path)}

    def _send_each(self) -> None:
        while (notice := self._queue.get()) is not _STOP and not self._is_stopped:
            with suppress(OSError):  # the kernel has forgotten it already
                self._send(notice)
            del notice  # or it would keep its entry

    def _send(self, notice: Notice) -> None:
        entry, folder, name = notice
        if folder:
            latest = folder.dentries.children.get(name)
            if folder.inode and (latest is entry or not (latest and latest.inode)):  # or else it has that
                pyfuse3.invalidate_entry(folder.inode, os.fsencode(name))
        elif entry and (inode := self._inodes.get(entry.inode)):
            inode.has_own_times = self._kernel_keeps_times and stat.S_ISREG(entry.stat.mode)
            pyfuse3.invalidate_inode(entry.inode, attr_only=True)
