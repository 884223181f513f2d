"""The system calls that Python lacks, and those that not every filesystem answers alike."""

import ctypes
import errno
import fcntl
import os
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from formats.blocking import no_return
from formats.paths import READABLE, StrPath, reachable

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
SYNC_FILE_RANGE_WRITE = 2
AT_EMPTY_PATH, AT_STATX_FORCE_SYNC, STATX_BASIC_STATS = 0x1000, 0x2000, 0x7FF
MAX_HANDLE_SZ = 128
MFD_CLOEXEC = 1
MNT_FORCE, MNT_DETACH, UMOUNT_NOFOLLOW = 1, 2, 8
FS_IOC_GETFLAGS = 0x80006601 | struct.calcsize("l") << 16
FS_IMMUTABLE_FL, FS_APPEND_FL, FS_CASEFOLD_FL = 0x10, 0x20, 0x40000000
SYS_PIDFD_OPEN, SYS_OPENAT2 = 434, 437
RESOLVE_NO_XDEV, RESOLVE_NO_SYMLINKS, RESOLVE_BENEATH = 1, 4, 8

NOT_SUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
"""The ways in which a filesystem says that it lacks an operation."""

_OF_ONE_INODE = ("user.sixfs.inode", "user.sixfs.links")
_OPEN_HOW = struct.Struct("QQQ")  # struct open_how: flags, mode, resolve
_OPEN_HOW_SIZE = ctypes.c_size_t(_OPEN_HOW.size)
_HANDLE_START = struct.Struct("Ii")  # struct file_handle: length and type, which the handle follows
_EMPTY_HANDLE = _HANDLE_START.pack(MAX_HANDLE_SZ, 0) + bytes(MAX_HANDLE_SZ)
_HandleBuffer = ctypes.c_char * len(_EMPTY_HANDLE)
_UNUSED_MOUNT_ID = ctypes.byref(ctypes.c_int())

_libc = ctypes.CDLL(None, use_errno=True)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def memfd_create(name: str) -> int:
    """Open a file that is only in memory. `os` lacks this call in the builds of conda-forge and uv."""
    return _checked(_libc.memfd_create(name.encode(), MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    """Open a descriptor that becomes readable when the process ends. Those builds lack this too."""
    return _checked(_libc.syscall(SYS_PIDFD_OPEN, pid, 0))


def force_unmount(path: str) -> bool:
    """Fail all that waits for a FUSE mount, and detach it. Only root may."""
    return bool(_libc.umount2(os.fsencode(path), MNT_FORCE | MNT_DETACH | UMOUNT_NOFOLLOW) == 0)


def open_beneath(dir_fd: int, path: bytes, flags: int = READABLE) -> int | None:
    """Open a folder by openat2(2), past no symlink and no mount point. If that fails, the result is None."""
    how = _OPEN_HOW.pack(flags | os.O_CLOEXEC, 0, RESOLVE_NO_XDEV | RESOLVE_NO_SYMLINKS | RESOLVE_BENEATH)
    fd: int = _libc.syscall(SYS_OPENAT2, dir_fd, path, how, _OPEN_HOW_SIZE)
    return None if fd < 0 else fd


def rename(from_fd: int, from_name: str, to_fd: int, to_name: str, flags: int = 0) -> None:
    """renameat2(2), which Python lacks."""
    no_return()
    if flags:
        if _libc.renameat2(from_fd, os.fsencode(from_name), to_fd, os.fsencode(to_name), flags) == 0:
            return
        code = ctypes.get_errno()
        if flags != RENAME_NOREPLACE or code not in NOT_SUPPORTED:
            raise OSError(code, os.strerror(code), to_name)
        if os.access(to_name, os.F_OK, dir_fd=to_fd, follow_symlinks=False):  # NFS takes no flags
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), to_name)
    os.rename(from_name, to_name, src_dir_fd=from_fd, dst_dir_fd=to_fd)


def copy_attributes(model: int, fd: int, *, keep_others: bool = False) -> None:
    """Give `fd` the owner, mode and extended attributes (ACLs too) of `model`, as far as we may."""
    status = os.fstat(model)
    if os.path.samestat(status, os.fstat(fd)):
        return
    for owner in (status.st_uid, -1):
        with suppress(OSError):
            os.fchown(fd, owner, status.st_gid)
            break
    wanted = [name for name in xattr_names(model) if name not in _OF_ONE_INODE]
    for name in () if keep_others else {*xattr_names(fd)} - {*wanted, *_OF_ONE_INODE}:
        with suppress(OSError):
            os.removexattr(fd, name)
    for name in sorted(wanted, reverse=True):  # an ACL can take away the right to set the others
        with if_allowed():
            os.setxattr(fd, name, os.getxattr(model, name))
    with if_allowed():
        os.fchmod(fd, stat.S_IMODE(status.st_mode))


def xattr_names(file: int | str) -> list[str]:
    with suppress(OSError):
        return os.listxattr(file)
    return []


class if_allowed:
    """Do without a mode, an owner or a time that the filesystem cannot keep, or that is not ours to set."""

    def __enter__(self) -> None:
        return

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        return isinstance(error, OSError) and error.errno in (errno.EPERM, errno.EACCES, *NOT_SUPPORTED)


def sync_folder(fd: int) -> None:
    """Make a folder's names durable, unless its filesystem has no way to."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in NOT_SUPPORTED:
            raise


def fresh_status(fd: int) -> os.stat_result:
    """As `os.fstat`, but a network filesystem is asked again, whatever the kernel has cached."""
    if hasattr(_libc, "statx"):
        flags = AT_EMPTY_PATH | AT_STATX_FORCE_SYNC
        _libc.statx(fd, b"", flags, STATX_BASIC_STATS, ctypes.create_string_buffer(256))
    return os.fstat(fd)


def filesystem_type(fd: int) -> int:
    """The magic number that fstatfs(2) gives, or 0 if it fails."""
    fields = (ctypes.c_ulong * 32)()  # struct statfs, which starts with the type
    return 0 if _libc.fstatfs(fd, fields) else int(fields[0]) & 0xFFFFFFFF


def inode_flags(fd: int) -> int:
    """Return the flags that `lsattr` shows, or 0 if the filesystem has none."""
    try:
        return int.from_bytes(fcntl.ioctl(fd, FS_IOC_GETFLAGS, bytes(8))[:4], sys.byteorder)
    except OSError:
        return 0


def file_handle(dir_fd: int, name: str) -> bytes | None:
    """name_to_handle_at(2), if the filesystem has handles."""
    buffer, path = _HandleBuffer.from_buffer_copy(_EMPTY_HANDLE), os.fsencode(name) if name else b""
    if _libc.name_to_handle_at(dir_fd, path, buffer, _UNUSED_MOUNT_ID, AT_EMPTY_PATH):
        return None
    return buffer.raw[_HANDLE_START.size : _HANDLE_START.size + _HANDLE_START.unpack_from(buffer)[0]]


def write_at(fd: int, offset: int, data: bytes | bytearray | memoryview) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


@contextmanager
def parent_of(path: StrPath) -> Iterator[tuple[int, str]]:
    """A descriptor of the folder that holds `path`, and the name in it."""
    folder, name = os.path.split(os.fspath(path))
    fd = os.open(reachable(folder or "."), READABLE)
    try:
        yield fd, name
    finally:
        os.close(fd)


def reserve(fd: int, offset: int, length: int) -> None:
    """Allocate disk space for a range of the file. Where the filesystem cannot, this does nothing."""
    try:
        os.posix_fallocate(fd, offset, length)
    except OSError as error:
        if error.errno not in NOT_SUPPORTED:
            raise


def start_writeback(fd: int, offset: int, length: int) -> None:
    """Ask the kernel to start writing a range to the disk. This neither waits nor makes it durable."""
    _libc.sync_file_range(fd, offset, length, SYNC_FILE_RANGE_WRITE)


def sync_filesystem(fd: int) -> None:
    """Sync the whole filesystem that holds `fd`. For a large tree, an fsync of each file takes minutes."""
    _checked(_libc.syncfs(fd))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
