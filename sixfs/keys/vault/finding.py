"""Finding the vault that holds a path, and telling the entries in it that are not the vault's to encrypt."""

import os
import re
import stat
from contextlib import suppress

from formats.paths import reachable
from formats.storage.folders import DiskEntry, listing
from formats.walking import walk
from sixfs import mount_table
from sixfs.errors import BAD_USAGE, NO_KEY, Failure, about
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault.pins import Pins
from sixfs.paths import is_within, upwards

KEY_FOLDER = ".sixfs-vault"
PLACEHOLDER = ".sixfs-folder"
GIT_SKIPS = "a commit of the vault would leave it out; 'sixfs vault rotate --hide-names' mends that"

VERSION_STORES = (".stversions", ".dropbox.cache", ".debris")
"""Sync tools keep old versions of SAFE files in these."""
_OF_TOOLS = re.compile(
    r"\.(git|hg|jj|svn|stfolder|sync|unison|tresorit|SynologyWorkingDirectory)|lost\+found"
    r"|\.git(attributes|ignore|modules|keep)|\.stignore|\.syncthing\..*\.tmp|\.dropbox(\.attr)?|\.unison\..*"
    r"|\._?sync_[0-9a-f]+\.db.*|\.(own|next)cloudsync\.log|\.sync-exclude\.lst|\.megaignore",
    re.DOTALL,
)


def vault_of(path: str) -> str | None:
    """Return the real path of the vault that holds `path`, which need not exist."""
    if root := _around(os.path.realpath(path)):
        return root
    for link in filter(os.path.islink, upwards(os.path.abspath(path))):
        if _around(os.path.realpath(os.path.dirname(link))):
            raise Failure(f"{link}: foreign: a plain symlink that leads out of its vault; delete it", NO_KEY)
    return None


def the_vault_of(path: str) -> str:
    if root := vault_of(path):
        return root
    with about(path):
        os.lstat(reachable(path))
    raise Failure(f"{path}: not a vault, nor inside one; 'sixfs vault init' makes one")


def refuse_plaintext(path: str) -> None:
    if root := vault_of(path):
        remedy = "choose a place outside it, or write to the vault's mount"
        raise Failure(f"{path}: it would not be encrypted for the vault {root}; {remedy}", BAD_USAGE)


def has_key_folder(folder: str, dir_fd: int | None = None) -> bool:
    """In a folder such as /tmp, one that another user made does not count."""
    with suppress(OSError):
        status = os.stat(os.path.join(folder, KEY_FOLDER), dir_fd=dir_fd, follow_symlinks=False)
        above = os.stat(folder, dir_fd=dir_fd)
        is_planted = above.st_mode & stat.S_ISVTX and status.st_uid not in (above.st_uid, os.geteuid())
        return stat.S_ISDIR(status.st_mode) and not is_planted
    return False


def belongs_to_a_tool(name: str) -> bool:
    return name in VERSION_STORES or bool(_OF_TOOLS.fullmatch(name) and not name.endswith(SUFFIX))


def is_transient(name: str) -> bool:
    """Whether a sync tool is still writing it."""
    return name.startswith((".syncthing.", ".unison."))


def is_reserved(name: str) -> bool:
    """Whether a folder that is stored under this name could be taken for sixfs's own, or a tool's."""
    return name.startswith(".sixfs-") or belongs_to_a_tool(name)


def is_a_tools(name: str, dir_fd: int, *, is_folder: bool, at_top: bool) -> bool:
    """Whether an entry of a vault is left to git or a sync tool, or is the key folder."""
    if at_top and name in (KEY_FOLDER, *VERSION_STORES):
        return True
    if not belongs_to_a_tool(name):
        return False
    is_ours = is_folder and holds_safe_files(name, dir_fd)
    return at_top if is_ours is None else not is_ours


def is_hidden(path: str, dir_fd: int | None = None) -> bool:
    """Whether it is a key folder, or belongs to git or a sync tool.

    A folder of such a name that was made through a mount holds `HEAD.safe` where git's holds `HEAD`.
    """
    name = os.path.basename(path)
    if name in (KEY_FOLDER, *VERSION_STORES):
        return True
    return belongs_to_a_tool(name) and not holds_safe_files(path, dir_fd)


def holds_safe_files(path: str, dir_fd: int | None = None) -> bool | None:
    """Whether there is one among the files nearest to this folder. The result is None if it has no file."""

    def content(folder: DiskEntry) -> list[DiskEntry]:
        return listing(folder.path, "/", on_error=lambda error: None) if folder.is_folder else []

    path = path if dir_fd is None else f"/proc/self/fd/{dir_fd}/{path}"
    with suppress(OSError):
        for folder in walk([DiskEntry(path, "", "", os.lstat(reachable(path)))], content):
            files = [
                one.name for one in content(folder) if not (one.is_folder or one.name.startswith(".sixfs-"))
            ]
            if files:
                return any(name.endswith(SUFFIX) for name in files)
    return None


def _around(real: str) -> str | None:
    """Vaults do not nest. Of several key folders, a pinned one counts, and else the outermost."""
    if any(is_within(real, mountpoint) for mountpoint in mount_table.mountpoints()):
        return None
    folders, pinned = list(upwards(real))[::-1], Pins.read().paths
    for folder in folders:
        if folder in pinned and os.path.isdir(folder):
            if has_key_folder(folder):
                return folder
            remedy = "'sixfs vault trust' restores it, or with --forget, makes this an ordinary folder"
            raise Failure(f"{folder}: this was a vault, but its {KEY_FOLDER} is gone; {remedy}", NO_KEY)
    return next(filter(has_key_folder, folders), None)
