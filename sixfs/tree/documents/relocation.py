"""Finds the folder for a save, after git or a sync tool has removed, replaced or renamed it in the source."""

import os
import stat
from contextlib import suppress

from formats.safe.editing.commits import holds
from formats.safe.editing.editor import Editor
from formats.storage.place import Place
from formats.storage.syscalls import if_allowed
from sixfs.tree.mirror.entries import StoredFolder


def follow_folder(editor: Editor, home: StoredFolder) -> None:
    """Have `editor` save to the folder that has the path of `home` now, and make that if it is missing.

    The exception is a folder that was renamed within the source and took the file along. The edits follow it.
    """
    home.mirror.reopen_root(create=True)
    try:
        with home.opened() as fd:
            if os.path.samestat(os.fstat(fd), os.fstat(editor.place.dir_fd)):
                return
            with Place(fd, editor.name, home.capabilities) as place:
                if editor.is_new or holds(place, editor.fingerprint) or not _went_along(editor, home):
                    editor.moved(fd, editor.name)
    except OSError:
        if not _went_along(editor, home):
            _make(home)
            with home.opened() as fd:
                editor.moved(fd, editor.name)


def _went_along(editor: Editor, home: StoredFolder) -> bool:
    root, folder = (os.readlink(f"/proc/self/fd/{fd}") for fd in (home.mirror.root_fd, editor.place.dir_fd))
    is_in_source = f"{folder}/".startswith(f"{root.rstrip('/')}/") and not folder.endswith(" (deleted)")
    return is_in_source and (editor.is_new or editor.is_current())


def _make(folder: StoredFolder) -> None:
    """Make `folder` and those above it, as they were, where they are missing."""
    if folder.home is None:
        return
    _make(folder.home)
    with suppress(FileExistsError), folder.place() as (dir_fd, name):
        os.mkdir(name, stat.S_IMODE(folder.status.st_mode), dir_fd=dir_fd)
        with if_allowed():
            os.chown(name, folder.status.st_uid, folder.status.st_gid, dir_fd=dir_fd, follow_symlinks=False)
        folder.mirror.problems.report(folder.path, "deleted under unsaved edits, and made again for them")
