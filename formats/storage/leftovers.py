"""The hidden files that a save keeps in a folder, and clearing away those whose writer has died."""

import fcntl
import hashlib
import os
import re
import secrets
import time
from contextlib import suppress

from formats.storage.capabilities import Capabilities, folded

ABANDONED_AFTER = 24 * 3600
"""Where no lock can tell, a file's writer counts as dead after this many seconds without a change."""

HIDDEN_NAME = re.compile(r"\.sixfs-[0-9a-f]{16}\.(tmp|part|lock)")
JOURNAL_NAME = re.compile(r"\.sixfs-[0-9a-f]{16}\.journal")
SILLY_NAME = re.compile(r"\.fuse_hidden[0-9a-f]{16}|\.nfs[0-9a-f]{24}|\.ghost-ntfs-3g-[0-9]{20}")
"""What some filesystems call a deleted file until it is closed. They remove it themselves."""


def is_private(name: str) -> bool:
    """Whether it is one of sixfs's own journals, temporary files and lock files."""
    return bool(HIDDEN_NAME.fullmatch(name) or JOURNAL_NAME.fullmatch(name))


def temporary_name(capabilities: Capabilities) -> str:
    """A `.tmp` is locked while it is in use. A `.part` is not, since others could not see the lock."""
    return f".sixfs-{secrets.token_hex(8)}.{'tmp' if capabilities.is_local else 'part'}"


def lock_name(name: str) -> str:
    return f".sixfs-{hashlib.sha256(os.fsencode(folded(name))).hexdigest()[:16]}.lock"


def age(status: os.stat_result) -> float:
    return time.time() - max(status.st_mtime, status.st_ctime)


def sweep(dir_fd: int, name: str, capabilities: Capabilities) -> None:
    """Remove `name` if it is one of these files, and its writer has died."""
    if not HIDDEN_NAME.fullmatch(name):
        return
    with suppress(OSError):
        fd = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=dir_fd)
        try:
            if capabilities.is_local and name.endswith(".tmp"):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            elif age(os.fstat(fd)) < ABANDONED_AFTER:
                return
            os.unlink(name, dir_fd=dir_fd)
        finally:
            os.close(fd)
