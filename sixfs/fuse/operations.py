"""The FUSE requests, each turned into a call on the filesystem."""

import errno
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from formats import FormatError
from formats.names import STATUS_NAME
from sixfs.fuse.calls import ENCODING, call, explain
from sixfs.fuse.handles import Handle, announce_growth, drop_pages
from sixfs.fuse.inodes import ABSENT, Pages
from sixfs.fuse.listings import Listing
from sixfs.fuse.session import guarded
from sixfs.fuse.status import status_file
from sixfs.fuse.xattrs import XattrRequests
from sixfs.vfs import namespace
from sixfs.vfs.entries import FRESH, Blueprint, Caller, Changes, Refused, Stale
from sixfs.vfs.files import WRITING, OpenFile, file_of

SPACE_FIELDS = ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail")


class Operations(XattrRequests):
    """The handlers that pyfuse3 calls."""

    @guarded(catches_up=True)
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        folder, text = self.inodes[parent_inode].entry, name.decode(ENCODING, "surrogateescape")
        if text == STATUS_NAME and parent_inode == pyfuse3.ROOT_INODE:
            reply = self.inodes.remember(status_file(folder, self.status()))
            reply.entry_timeout = 0
            return reply
        if ctx.pid in self.retries:
            entry = await self.retries.lookup(ctx.pid, folder, text)
        else:
            entry = await call(self.fs.lookup, folder, text)
        if entry:
            if entry.dentries:
                self.fs.invalidation.outdated.discard(entry)
            return self.inodes.remember(entry)
        if len(name) > self._traits.name_max:
            raise FUSEError(errno.ENAMETOOLONG)
        if text not in folder.dentries.misses:
            raise FUSEError(errno.ENOENT)
        return ABSENT

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(number, lookups)

    @guarded()
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        entry = self.inodes[inode].entry
        self._refuse_if_cut_off(entry.file)  # which fails a write before it is cached
        if entry.dentries and entry.trust is not FRESH:
            await call(self.fs.refresh, entry)
            self.fs.invalidation.outdated.discard(entry)  # since this reply tells
        return self.inodes.remember(entry, 0)

    @guarded()
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        changes = Changes(
            mode=stat.S_IMODE(attr.st_mode) if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            atime_ns=attr.st_atime_ns if fields.update_atime else None,
            mtime_ns=attr.st_mtime_ns if fields.update_mtime else None,
        )
        known = self.inodes[inode]
        file = file_of(self.fs, known.entry)
        if self.is_ending and file not in self.handles.writers():
            self.refuse_if_ending()
        if fields.update_size:
            await call(file.resize, attr.st_size)
        if changes != Changes():
            await call(file.change, changes)
        if fields.update_size and fh is None:  # truncate(2) by name, which no write follows
            await call(file.end_rewrite)
            await self._end_write(file)
        elif fields.update_size and fh and not attr.st_size:
            self.handles.emptied(fh, ctx.pid)
        self.notices.changed(known)
        return self.inodes.remember(known.entry, 0)

    @guarded()
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        link, guard = self.inodes[inode].entry, self._settings.links
        return os.fsencode(await call(guard.target if guard else link.store.readlink, link))

    @guarded(changes=True)
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            file = await self._create(parent_inode, name, mode, ctx)
        except FileExistsError:
            if flags & os.O_EXCL:
                raise
            raise Stale from None  # another program has just made it, and the kernel has not heard yet
        reply = self.inodes.remember(file.entry)
        info = self.handles.add(file, self.inodes[file.entry.inode], flags, is_new=True)
        if flags & os.O_ACCMODE == os.O_WRONLY and not self._traits.caches_new_files:  # so it has no mmap
            info.direct_io = True
        return info, reply

    @guarded(changes=True)
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        if not stat.S_ISREG(mode):
            return await self._make(parent_inode, name, Blueprint(mode, _caller(ctx), device=rdev))
        file = await self._create(parent_inode, name, mode, ctx)
        await call(file.close)
        return self.inodes.remember(file.entry)

    @guarded(changes=True)
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return await self._make(parent_inode, name, Blueprint(stat.S_IFDIR | mode, _caller(ctx)))

    @guarded(changes=True)
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        link = Blueprint(stat.S_IFLNK | 0o777, _caller(ctx), os.fsdecode(target))
        if guard := self._settings.links:
            await call(guard.check, self.inodes[parent_inode].entry, link.target)
        return await self._make(parent_inode, name, link)

    @guarded(changes=True, catches_up=True)
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        known = self.inodes[inode]
        await call(
            namespace.link, self.fs, known.entry, self.inodes[new_parent_inode].entry, os.fsdecode(new_name)
        )
        self.notices.changed(known)
        return self.inodes.remember(known.entry)

    @guarded(changes=True, catches_up=True)
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await call(namespace.remove, self.fs, self.inodes[parent_inode].entry, os.fsdecode(name))

    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.unlink(parent_inode, name, ctx)

    @guarded(changes=True, catches_up=True)
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        old = self.inodes[parent_inode_old].entry, os.fsdecode(name_old)
        new = self.inodes[parent_inode_new].entry, os.fsdecode(name_new)
        entry = await call(self.fs.lookup, *old)
        writing = [one for one in self.handles.values() if one.is_writable and one.file.entry is entry]
        if entry and writing:
            await drop_pages(entry)  # or a file that is still open would replace another half written
        await call(namespace.rename, self.fs, *old, *new, flags)
        for handle in writing:
            handle.has_created = False
        for folder, name in (old, new):
            if (moved := folder.dentries.children.get(name)) and (inode := self.inodes.get(moved.inode)):
                self.notices.changed(inode)

    @guarded(catches_up=True)
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        known, thread = self.inodes[inode], ctx.pid
        file = known.entry.file or file_of(self.fs, known.entry)
        if is_writing := flags & WRITING:
            self.refuse_if_ending()
        if self._indexers and not self._indexers.has_passed(thread):
            await call(self._indexers.refuse, thread)
        try:
            is_retried = thread in self.retries
            await (self.retries.open(thread, file, flags) if is_retried else call(file.open, flags))
        except Stale:
            self.retries.expect(thread)
            raise
        if known.pages is not Pages.OPENS and not is_writing:
            self._ahead.opened(known)
        if file.opened and file.opened.grows:
            with suppress(FormatError, OSError):  # the reads will tell
                await announce_growth(file, known)
        info = self.handles.add(file, known, flags)
        if flags & os.O_TRUNC:
            self.handles.emptied(info.fh, thread)
        return info

    @guarded(by_handle=True)
    async def read(self, fh: int, off: int, size: int) -> Any:
        handle = self.handles[fh]
        try:
            return await call(handle.file.read, off, size)
        except FormatError:
            if handle.inode.is_cache_good and not handle.is_writable:
                handle.inode.is_cache_good = False  # a hash may have just shown earlier bytes to be wrong
                self.background.start_soon(drop_pages, handle.file.entry)
            raise

    @guarded(by_handle=True)
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        await call(self.handles[fh].file.write, off, buf)
        return len(buf)

    @guarded(by_handle=True)
    async def flush(self, fh: int) -> None:
        if not self._traits.saves_at_flush:
            raise FUSEError(errno.ENOSYS)  # the kernel then never asks again, which saves a request a file
        handle = self.handles[fh]
        if handle.is_writable:
            self._refuse_if_cut_off(handle.file)
            if not await self.handles.is_still_rewritten(handle.file):
                await call(handle.file.flush)

    @guarded(by_handle=True)
    async def fsync(self, fh: int, datasync: bool) -> None:
        handle = self.handles[fh]
        self._refuse_if_cut_off(handle.file)
        await self.handles.wait_for_releases()
        await call(handle.file.sync)
        handle.has_created = False

    async def release(self, fh: int) -> None:
        if self.handles[fh].file in self.cut_off:  # its program may only have given up
            return
        handle = self.handles.remove(fh)
        try:
            await (self._release_writer(handle) if handle.is_writable else call(handle.file.close))
        except Exception as error:  # noqa: BLE001
            raise FUSEError(self.report(error, handle.file.entry)) from None
        finally:
            if handle.is_writable or handle.inode.has_own_times:
                self.notices.changed(handle.inode)

    @guarded(catches_up=True)
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        if self._indexers and not self._indexers.has_passed(ctx.pid):
            await call(self._indexers.refuse, ctx.pid)
        number = self.handles.new_number()
        self.listings[number] = Listing(self.fs, self.inodes[inode].entry, self.inodes, self.report)
        return number

    @guarded(by_handle=True)
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        await self.listings[fh].reply(start_id, token)

    @guarded(by_handle=True)
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        folder = self.listings[fh].folder
        await self.handles.wait_for_releases()
        await call(folder.inside.sync, folder)

    async def releasedir(self, fh: int) -> None:
        del self.listings[fh]

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        try:
            space = await call(self.fs.top.inside.space)
        except OSError as error:
            raise FUSEError(explain(error)[0]) from None
        reply = pyfuse3.StatvfsData()
        for field in SPACE_FIELDS:
            setattr(reply, field, getattr(space, field))
        reply.f_namemax = self._traits.name_max
        return reply

    async def _create(self, parent: int, name: bytes, mode: int, ctx: RequestContext) -> OpenFile:
        folder = self.inodes[parent].entry
        return await call(namespace.create, self.fs, folder, os.fsdecode(name), Blueprint(mode, _caller(ctx)))

    async def _make(self, parent: int, name: bytes, blueprint: Blueprint) -> EntryAttributes:
        folder = self.inodes[parent].entry
        return self.inodes.remember(await call(namespace.make, self.fs, folder, os.fsdecode(name), blueprint))

    async def _release_writer(self, handle: Handle) -> None:
        file = handle.file
        with self.handles.releasing():
            try:
                if self.handles.end_rewrite(handle):
                    await call(file.end_rewrite)
                if not file.is_being_rewritten:
                    await self._end_write(file)
            finally:
                await call(file.close)

    async def _end_write(self, file: OpenFile) -> None:
        """Where the kernel sends no `flush`, a writer's end stands in for it."""
        if not self._traits.saves_at_flush:
            with suppress(Refused):  # a write that failed has been reported
                await call(file.flush)

    def _refuse_if_cut_off(self, file: OpenFile | None) -> None:
        if file in self.cut_off:
            raise FUSEError(errno.EROFS)


def _caller(ctx: RequestContext) -> Caller:
    return Caller(ctx.uid, ctx.gid)
