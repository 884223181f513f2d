"""Paths on disk: what lies above one, what lies below, and where sixfs keeps its own."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

from formats.storage.folders import DiskEntry, entries_below
from sixfs import mount_table

MAX_HOPS = 40
"""The kernel follows no more symlinks than this in one path."""


def own_folder(kind: Literal["config", "state"]) -> Path:
    import platformdirs

    try:
        return (platformdirs.user_config_path if kind == "config" else platformdirs.user_state_path)("sixfs")
    except RuntimeError:  # a user with no home, as in a container, gets that of `nobody`
        return Path("/nonexistent/sixfs")


def make_private(folder: Path) -> None:
    """As `mkdir -p`, but every folder that it makes is private."""
    for one in (*reversed(folder.parents), folder):
        if not one.is_dir():
            one.mkdir(0o700, exist_ok=True)


def runtime_folder() -> str:
    """A folder that no sync tool watches and no repository holds."""
    folder = os.environ.get("XDG_RUNTIME_DIR", "")
    return folder if os.path.isabs(folder) and os.access(folder, os.W_OK) else tempfile.gettempdir()


def is_within(path: str, folder: str) -> bool:
    """Both are absolute and normal. A folder is within itself."""
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def upwards(path: str) -> Iterator[str]:
    """Yield an absolute path, and then each folder above it."""
    yield path
    while (above := os.path.dirname(path)) != path:
        yield (path := above)


def files_below(
    top: str, is_skipped: Callable[[DiskEntry], bool], on_error: Callable[[OSError], None]
) -> Iterator[DiskEntry]:
    """Yield all but the folders, in order of name. No symlink is followed, and no sixfs mount is touched."""
    mounted, real = set(mount_table.mountpoints()), os.path.join(os.path.realpath(top), "")
    found = entries_below(
        top, is_skipped, on_error, wants=lambda below, name: real + below + name not in mounted
    )
    return (entry for entry in found if not entry.is_folder)
