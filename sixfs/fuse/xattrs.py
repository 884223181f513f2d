"""The requests about extended attributes. ACLs are among those."""

import errno
import os
import stat
from collections.abc import Mapping

from pyfuse3 import FUSEError, RequestContext

from sixfs.fuse.calls import ENCODING, call
from sixfs.fuse.session import Session, guarded
from sixfs.vfs.files import file_of


class XattrRequests(Session):
    """Without them, the first request gets ENOSYS, and the kernel never asks again."""

    @guarded()
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        value = (await self._xattrs(inode)).get(name.decode(ENCODING, "surrogateescape"))
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @guarded()
    async def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        names, is_link = await self._xattrs(inode), stat.S_ISLNK(self.inodes[inode].entry.stat.mode)
        unlisted = (*["trusted."] * bool(ctx.uid), *["system."] * is_link)
        return [os.fsencode(name) for name in names if not name.startswith(unlisted)]

    @guarded(changes=True)
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._set(inode, name, value)

    @guarded(changes=True)
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._set(inode, name, None)

    async def _xattrs(self, inode: int) -> Mapping[str, bytes]:
        if not self._traits.has_xattrs:
            raise FUSEError(errno.ENOSYS)
        entry = self.inodes[inode].entry
        if (known := entry.xattrs) and known[0] is entry.version:
            return known[1]
        return await call(entry.store.xattrs, entry)

    async def _set(self, inode: int, name: bytes, value: bytes | None) -> None:
        if not self._traits.has_xattrs:
            raise FUSEError(errno.ENOSYS)
        known = self.inodes[inode]
        await call(file_of(self.fs, known.entry).set_xattr, os.fsdecode(name), value)
        self.notices.changed(known)
