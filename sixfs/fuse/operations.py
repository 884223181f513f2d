"""The FUSE requests, each turned into a call on a node."""

import errno
import functools
import os
import stat
from collections.abc import Callable, Collection, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, cast

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from formats import FormatError
from formats.names import NAME_MAX, STATUS_NAME
from sixfs.fuse import status
from sixfs.fuse.ahead import ReadAhead
from sixfs.fuse.calls import call, explain
from sixfs.fuse.handles import Handles, announce_growth, drop_name, drop_pages
from sixfs.fuse.indexers import Indexers
from sixfs.fuse.inodes import Inodes, Pages, entry
from sixfs.fuse.listings import Listing
from sixfs.fuse.retries import Retries
from sixfs.tree.links import LinkGuard
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import (
    Caller,
    Changes,
    FileNode,
    FolderNode,
    LinkNode,
    Node,
    Refused,
)
from sixfs.tree.views import tables

SPACE_FIELDS = ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail")

T = TypeVar("T")
N = TypeVar("N", bound=Node)
Rest = ParamSpec("Rest")
Handler = Callable[Concatenate["Operations", int, Rest], Coroutine[Any, Any, T]]


def guarded(
    *, by_handle: bool = False, changes: bool = False
) -> Callable[[Handler[Rest, T]], Handler[Rest, T]]:
    """Turn whatever a handler raises into a `FUSEError`, since any other exception would end the mount.

    The reason is reported under the path that the handler's first arguments give: an inode or a handle, and
    perhaps a name. A handler that `changes` something is refused once the mount is ending.
    """

    def guard(handler: Handler[Rest, T]) -> Handler[Rest, T]:
        @functools.wraps(handler)
        async def guarded_handler(
            self: "Operations", number: int, /, *rest: Rest.args, **named: Rest.kwargs
        ) -> T:
            try:
                if changes:
                    self.refuse_if_ending()
                return await handler(self, number, *rest, **named)
            except Exception as error:
                if isinstance(error, FUSEError):
                    raise
                subject = self.subject(number, by_handle)
                name = rest[0] if rest and isinstance(rest[0], bytes) else b""
                raise FUSEError(self.report(error, subject, os.fsdecode(name))) from None

        return guarded_handler

    return guard


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False
    is_ending = False
    """From now on, only the files that are open for writing can change."""
    cut_off: Collection[Node] = ()
    """Those files, once their time is up. Only the writes that the kernel holds are still taken."""

    def __init__(
        self,
        root: FolderNode,
        mount: Mount,
        facts: dict[str, Any],
        links: LinkGuard | None,
        indexers: Indexers | None,
    ) -> None:
        """`facts` go into the status file. A read-only mount has no guard for its `links`."""
        super().__init__()
        self.enable_writeback_cache = not mount.keeps_own_times
        self.inodes = Inodes(root)
        self.handles = Handles()
        self._ahead = ReadAhead(self.inodes)
        self.listings: dict[int, Listing] = {}
        self.retries = Retries()
        self.background: trio.Nursery
        self.mount = mount
        self._facts, self._links, self._indexers = facts, links, indexers
        self._name_max = mount.name_max

    def subject(self, number: int, is_handle: bool) -> Node:
        """The root stands in for what the kernel has let go of meanwhile."""
        if is_handle and (listing := self.listings.get(number)):
            return listing.folder
        known = self.handles.get(number) if is_handle else self.inodes.get(number)
        return (known or self.inodes[pyfuse3.ROOT_INODE]).node

    def report(self, error: Exception, node: Node, name: str = "") -> int:
        code, reason = explain(error)
        if reason:
            self.mount.problems.report("/".join(filter(None, (node.path, name))), reason)
        return code

    def refuse_if_ending(self) -> None:
        if self.is_ending:
            raise Refused(errno.EROFS, "the mount is ending")

    def _refuse_if_cut_off(self, node: Node) -> None:
        if node in self.cut_off:
            raise FUSEError(errno.EROFS)

    @guarded()
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        folder, text = self._node(parent_inode, FolderNode), os.fsdecode(name)
        if len(name) > NAME_MAX and isinstance(folder, StoredFolder):
            raise FUSEError(errno.ENAMETOOLONG)
        if text == STATUS_NAME and parent_inode == pyfuse3.ROOT_INODE:
            return self._status_file()
        find = functools.partial(folder.lookup, text)
        node = await (self.retries.lookup(ctx.pid, find) if ctx.pid in self.retries else call(find))
        if node is None and text == tables.NAME and (below := folder.tables()):
            node = below if await call(below.has_tables) else None
        if node is None:
            raise FUSEError(errno.ENAMETOOLONG if len(name) > self._name_max else errno.ENOENT)
        return await self._entry(node)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(number, lookups)

    @guarded()
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        self._refuse_if_cut_off(node := self.inodes[inode].node)  # which fails a write before it is cached
        return entry(inode, await call(node.attributes))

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
            size=attr.st_size if fields.update_size else None,
            mode=stat.S_IMODE(attr.st_mode) if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            atime_ns=attr.st_atime_ns if fields.update_atime else None,
            mtime_ns=attr.st_mtime_ns if fields.update_mtime else None,
        )
        node = self.inodes[inode].node
        if self.is_ending and node not in self.handles.writers():
            self.refuse_if_ending()
        if isinstance(node, FileNode) and changes.size is not None:
            await self.saving(node, node.change, changes)
            if fh is None:  # truncate(2) by name, which no write follows
                await self.saving(node, node.end_rewrite)
                await call(node.end_write)
            elif not changes.size:
                self.handles.emptied(fh, ctx.pid)
        else:
            await call(node.change, changes)
        return entry(inode, await call(node.attributes))

    @guarded()
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        link = self._node(inode, LinkNode)
        return os.fsencode(await (call(self._links.target, link) if self._links else call(link.target)))

    @guarded(changes=True)
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        node = await call(self._node(parent_inode, FolderNode).create, os.fsdecode(name), mode, _caller(ctx))
        reply = await self._entry(node)
        info = self.handles.add(node, self.inodes[node.inode], flags, is_new=True)
        if flags & os.O_ACCMODE == os.O_WRONLY and not self.mount.caches_new_files:  # so it has no mmap
            info.direct_io = True
        return info, reply

    @guarded(changes=True)
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        folder, text = self._node(parent_inode, FolderNode), os.fsdecode(name)
        if not stat.S_ISREG(mode):
            return await self._entry(await call(folder.make_special, text, mode, rdev, _caller(ctx)))
        node = await call(folder.create, text, mode, _caller(ctx))
        await call(node.close)
        return await self._entry(node)

    @guarded(changes=True)
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        folder = self._node(parent_inode, FolderNode)
        return await self._entry(await call(folder.make_folder, os.fsdecode(name), mode, _caller(ctx)))

    @guarded(changes=True)
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        folder, names = self._node(parent_inode, FolderNode), (os.fsdecode(name), os.fsdecode(target))
        if self._links:
            await call(self._links.check, folder, names[1])
        return await self._entry(await call(folder.make_link, *names, _caller(ctx)))

    async def link(self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext) -> NoReturn:
        raise FUSEError(errno.EPERM)  # as on FAT: git, GIO and editors then rename or copy instead

    @guarded(changes=True)
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await call(self._node(parent_inode, FolderNode).remove, os.fsdecode(name))

    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.unlink(parent_inode, name, ctx)

    @guarded(changes=True)
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        folder, name = self._node(parent_inode_old, FolderNode), os.fsdecode(name_old)
        node = await call(folder.lookup, name)
        writing = [handle for handle in self.handles.values() if handle.is_writable and handle.node is node]
        if isinstance(node, FileNode) and writing:
            await drop_pages(node)  # or a file that is still open would replace another half written
        await call(
            folder.rename, name, self._node(parent_inode_new, FolderNode), os.fsdecode(name_new), flags
        )
        for handle in writing:
            handle.has_created = False

    @guarded()
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        known = self.inodes[inode]
        node = cast(FileNode, known.node)
        if is_writing := flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY:
            self.refuse_if_ending()
        if self._indexers:
            await call(self._indexers.refuse, ctx.pid)
        await self.retries.open(ctx.pid, node, flags)
        if known.pages is not Pages.OPENS and not is_writing:
            self._ahead.opened(known)
        if node.grows:
            with suppress(FormatError, OSError):  # the reads will tell
                await announce_growth(node, known)
        info = self.handles.add(node, known, flags)
        if flags & os.O_TRUNC:
            self.handles.emptied(info.fh, ctx.pid)
        return info

    @guarded(by_handle=True)
    async def read(self, fh: int, off: int, size: int) -> Any:
        handle = self.handles[fh]
        try:
            return await call(handle.node.read, off, size)
        except FormatError:
            if handle.inode.is_cache_good and not handle.is_writable:
                handle.inode.is_cache_good = False  # a hash may have just shown earlier bytes to be wrong
                self.background.start_soon(drop_pages, handle.node)
            raise

    @guarded(by_handle=True)
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        node = self.handles[fh].node
        await self.saving(node, node.write, off, buf)
        return len(buf)

    @guarded(by_handle=True)
    async def flush(self, fh: int) -> None:
        if not self.mount.saves_at_flush:
            raise FUSEError(errno.ENOSYS)  # the kernel then never asks again, which saves a request a file
        handle = self.handles[fh]
        self._refuse_if_cut_off(handle.node)
        if handle.is_writable and not await self.handles.is_still_rewritten(handle.node):
            await self.saving(handle.node, handle.node.flush)

    @guarded(by_handle=True)
    async def fsync(self, fh: int, datasync: bool) -> None:
        handle = self.handles[fh]
        self._refuse_if_cut_off(handle.node)
        await self.saving(handle.node, handle.node.sync)
        handle.has_created = False

    async def release(self, fh: int) -> None:
        if self.handles[fh].node in self.cut_off:  # its program may only have given up
            return
        handle = self.handles.remove(fh)
        node = handle.node
        try:
            try:
                if self.handles.end_rewrite(handle):
                    await self.saving(node, node.end_rewrite)
                if handle.is_writable and not node.is_being_rewritten:
                    await call(node.end_write)
            finally:
                await self.saving(node, node.close)
        except Exception as error:  # noqa: BLE001
            raise FUSEError(self.report(error, node)) from None

    @guarded()
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        if self._indexers:
            await call(self._indexers.refuse, ctx.pid)
        number = self.handles.new_number()
        self.listings[number] = Listing(self._node(inode, FolderNode), self.inodes, self.report)
        return number

    @guarded(by_handle=True)
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        await self.listings[fh].reply(start_id, token)

    @guarded(by_handle=True)
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await call(self.listings[fh].folder.sync)

    async def releasedir(self, fh: int) -> None:
        del self.listings[fh]

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        try:
            space = self.mount.space()
        except OSError as error:
            raise FUSEError(explain(error)[0]) from None
        reply = pyfuse3.StatvfsData()
        for field in SPACE_FIELDS:
            setattr(reply, field, getattr(space, field))
        reply.f_namemax = self._name_max
        return reply

    def _node(self, number: int, kind: Callable[..., N]) -> N:
        return cast(N, self.inodes[number].node)  # the kernel has checked the type

    async def _entry(self, node: Node) -> EntryAttributes:
        return self.inodes.remember(node, await call(node.attributes))

    def _status_file(self) -> EntryAttributes:
        counts = {"open_files": len(self.handles), "inodes": len(self.inodes)}
        nodes = self.handles.writers()
        written = {node.stored_path for node in nodes if isinstance(node, Stored) and node.is_listed}
        file = status.StatusFile(self.mount.problems, **self._facts, **counts, writing=sorted(written))
        reply = self.inodes.remember(file, file.attributes())
        reply.entry_timeout = 0
        return reply

    @staticmethod
    async def saving(node: FileNode, function: Callable[..., None], *arguments: object) -> None:
        """Make a call that may save. If that fails or meets a conflict, make the kernel forget the name."""
        try:
            await call(function, *arguments)
        finally:
            if node.needs_invalidation:
                node.needs_invalidation = False
                drop_name(node)


def _caller(ctx: RequestContext) -> Caller:
    return Caller(ctx.uid, ctx.gid)
