"""What a filesystem can be trusted with. Each choice between two ways to save is made from this.

docs/sources.md has the reasons, filesystem by filesystem.
"""

import os
import unicodedata
from dataclasses import dataclass

from formats.storage.syscalls import filesystem_type


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    has_true_inodes: bool
    """An inode number stands for one file, whatever its name, for as long as that file exists.

    Without this, only its content tells which version a name holds, and no file is changed in place.
    """
    is_local: bool
    """Every change goes through this kernel. So locks keep all others out, and what is cached is true."""
    keeps_deleted_files: bool
    """A file that is open stays readable after this machine has deleted or replaced it."""
    time_step_ns: int = 1
    """A modification time is rounded down to a multiple of this."""
    name_max: int = 255
    no_safe_save: str | None = None
    """Why no file can be replaced all or nothing, if that is so."""

    def stored_time(self, time_ns: int) -> int:
        return time_ns - time_ns % self.time_step_ns


POSIX = Capabilities(has_true_inodes=True, is_local=True, keeps_deleted_files=True)
OTHER_DISK = Capabilities(has_true_inodes=False, is_local=True, keeps_deleted_files=True)
"""FAT, exFAT, NTFS and the like, which make up their inode numbers or take two spellings for one name."""
REMOTE = Capabilities(has_true_inodes=False, is_local=False, keeps_deleted_files=False)
"""NFS, CIFS, sshfs, rclone, and whatever else is not known to be better."""

# The magic numbers of statfs(2).
_POSIX_TYPES = {
    0xEF53,  # ext2, ext3 and ext4
    0x58465342,  # XFS
    0x9123683E,  # Btrfs
    0xF2F52010,  # F2FS
    0x2FC12FC1,  # ZFS
    0xCA451A4E,  # bcachefs
    0x3153464A,  # JFS
    0x794C7630,  # overlayfs
    0x01021994,  # tmpfs
    0x858458F6,  # ramfs
    0x73717368,  # SquashFS
    0xE0F5E1E2,  # EROFS
}


def capabilities_of(fd: int) -> Capabilities:
    """Judge the filesystem that holds `fd` by its type. `probing` finds out more, but has to write."""
    if filesystem_type(fd) in _POSIX_TYPES:
        return POSIX
    is_on_a_block_device = os.major(os.fstat(fd).st_dev) != 0
    return OTHER_DISK if is_on_a_block_device else REMOTE


def folded(name: str) -> str:
    """Return the same text for any two names that some filesystem takes for one, such as `É.` and `é`."""
    return unicodedata.normalize("NFD", name.upper().casefold()).rstrip(". ")
