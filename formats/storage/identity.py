"""What tells a file from every other on its filesystem, and a note that can be left on it."""

import os

from formats.storage.syscalls import file_handle

NOTE = "user.sixfs.inode"


def signature(status: os.stat_result) -> tuple[int, ...]:
    """Return the fields that differ between any two versions of a file, with the change time last."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def identity(dir_fd: int, name: str, status: os.stat_result) -> bytes:
    """Return bytes that last through renames and remounts, where the filesystem has true inodes.

    A deleted file's inode number is soon given to another, but its handle is not. An empty name stands for
    `dir_fd` itself.
    """
    return file_handle(dir_fd, name) or status.st_ino.to_bytes(8)


def read_note(dir_fd: int | str, name: str, note: str = NOTE) -> bytes:
    """As for `identity`, an empty name stands for `dir_fd` itself."""
    try:
        if name:
            return os.getxattr(f"/proc/self/fd/{dir_fd}/{name}", note, follow_symlinks=False)
        return os.getxattr(dir_fd, note) if note in os.listxattr(dir_fd) else b""  # most have none
    except OSError:
        return b""


def write_note(fd: int, note: bytes) -> bool:
    """The result is False if the file cannot have an extended attribute, or is not ours to change."""
    try:
        os.setxattr(fd, NOTE, note)
    except OSError:
        return False
    return True
