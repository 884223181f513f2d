"""Finds the folder for a save, after git or a sync tool has removed, replaced or renamed it in the source."""

import os
import stat
from contextlib import suppress

from formats.safe.editing.commits import holds
from formats.safe.editing.editor import Editor
from formats.storage.place import Place
from formats.storage.syscalls import if_allowed
from sixfs.layers.documents.shared import Shared
from sixfs.paths import is_within
from sixfs.vfs.entries import Entry


def follow_folder(shared: Shared, editor: Editor, home: Entry) -> None:
    """Have `editor` save to the folder that has the path of `home` now, and make that if it is missing.

    The exception is a folder that was renamed within the source and took the file along. The edits follow it.
    """
    disk = shared.disk
    disk.reopen_root(create=True)
    try:
        fd = disk.opened(home)
        if os.path.samestat(os.fstat(fd), os.fstat(editor.place.dir_fd)):
            return
        with Place(fd, editor.name, disk.capabilities(home)) as place:
            if editor.is_new or holds(place, editor.fingerprint) or not _went_along(editor, disk.root_fd):
                editor.moved(fd, editor.name)
    except OSError:
        if not _went_along(editor, disk.root_fd):
            _make(shared, home)
            editor.moved(disk.opened(home), editor.name)


def _went_along(editor: Editor, root_fd: int) -> bool:
    with suppress(OSError):  # a path can be too long to be told
        root, folder = (os.readlink(f"/proc/self/fd/{fd}") for fd in (root_fd, editor.place.dir_fd))
        is_in_source = is_within(folder, root) and not folder.endswith(" (deleted)")
        return is_in_source and (editor.is_new or editor.is_current())
    return False


def _make(shared: Shared, home: Entry) -> None:
    """Make a folder and those above it, as they were, where they are missing."""
    folders = []
    while home.folder:
        folders.append(home)
        home = home.folder
    for folder in reversed(folders):
        with suppress(FileExistsError):
            dir_fd, (mode, _, uid, gid, *_) = shared.disk.opened(folder.folder), folder.stat
            os.mkdir(folder.stored, stat.S_IMODE(mode), dir_fd=dir_fd)
            with if_allowed():
                os.chown(folder.stored, uid, gid, dir_fd=dir_fd, follow_symlinks=False)
            shared.fs.problems.report(folder.path, "deleted under unsaved edits, and made again for them")
