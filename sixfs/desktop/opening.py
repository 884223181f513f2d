"""What a double click does: find or make the file's mount, and hand it to the desktop."""

import fcntl
import itertools
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from formats import FileSource
from formats.storage.advisory import flock
from sixfs.desktop.dialog import has_display
from sixfs.desktop.registration import SIXFS
from sixfs.errors import DAMAGED, FAILED, Failure, about
from sixfs.fuse import control, mountpoints
from sixfs.tree.names import fitted
from sixfs.tree.views.kinds import Kind, kind_by_name, recognise
from sixfs.tree.views.layers import MAX_DEPTH

OPENERS = (("gio", "open"), ("xdg-open",))


def open_file(file: str) -> list[str]:
    """Mount the file and open it. Return a new mount's warnings, such as that the file was recovered."""
    source = os.path.realpath(file)
    name = os.path.basename(source)
    with about(file):
        with FileSource(source) as content:
            kind = recognise(content, name)
        # Content that is itself in one of the formats comes back to this handler, with no further click.
        if _depth(source) >= MAX_DEPTH:
            raise Failure(f"{file}: nested past the limit of {MAX_DEPTH} layers", DAMAGED)
        with _one_click_at_a_time():
            known = _live_mountpoint(source)
            mountpoint = known or _mount(source)
        warnings = [] if known else _warnings(mountpoint)
        target = mountpoint if kind.is_folder else _content(mountpoint, kind, name)
    if not any(map(_launch, dict.fromkeys([target, mountpoint]))):
        raise Failure(f"{file}: it is mounted at {mountpoint}, but no application opens it")
    return warnings


def _depth(path: str) -> int:
    """How many mounts lie between `path` and a disk."""
    sources = {mount.mountpoint: mount.source for mount in control.mounts()}
    depth = 0
    while around := [point for point in sources if path.startswith(f"{point}/")]:
        path, depth = sources.pop(max(around, key=len)), depth + 1
    return depth


@contextmanager
def _one_click_at_a_time() -> Iterator[None]:
    """A second click waits for the first one's mount, rather than ask for the passphrase again."""
    with open(platformdirs.user_cache_path("sixfs", ensure_exists=True) / "desktop.lock", "a") as lock:
        flock(lock.fileno(), fcntl.LOCK_EX)
        yield


def _live_mountpoint(source: str) -> str | None:
    for mount in control.mounts():
        if mount.source == source:
            with suppress(PermissionError):  # another user's
                if mount.report() is not None:
                    return mount.mountpoint
                mountpoints.unmount(mount)
    return None


def _mount(source: str) -> str:
    mountpoint = _free_mountpoint(os.path.basename(source))
    result = subprocess.run(
        [*SIXFS, "mount", "--notify", source, mountpoint],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        start_new_session=has_display(),  # a desktop may have a terminal that nobody is looking at
        check=False,
    )
    lines = [line.removeprefix("sixfs: ") for line in os.fsdecode(result.stderr).splitlines()]
    if result.returncode:
        raise Failure(lines[-1] if lines else f"{source}: the mount failed", max(result.returncode, FAILED))
    return mountpoint


def _warnings(mountpoint: str) -> list[str]:
    mount = control.mount_at(mountpoint)
    report = mount.report() if mount else None
    return [problem["reason"] for problem in report["problems"]] if report else []


def _free_mountpoint(name: str) -> str:
    """Choose a mount point in the home folder, where GIO lists mounts.

    Beside the file, a sync tool might see the plaintext.
    """
    stem = os.path.splitext(name)[0] if kind_by_name(name) else name
    stem = stem.lstrip(".") or "sixfs"  # GIO does not list a hidden mount
    for number in itertools.count(1):
        path = os.path.join(Path.home().resolve(), fitted(stem, f" ({number})" * (number > 1)))
        mountpoints.tidy(path)  # one that a power cut left behind
        if not os.path.lexists(path):
            break
    return path


def _content(mountpoint: str, kind: Kind, name: str) -> str:
    """Return the path of the decoded file in its mount, or the mount itself if that file is gone."""
    path = os.path.join(mountpoint, kind.shown_name(name))
    return path if os.path.lexists(path) else mountpoint


def _launch(path: str) -> bool:
    for opener in OPENERS:
        if shutil.which(opener[0]):
            # The application inherits these streams and outlives us, so none of them can be a pipe.
            quiet = subprocess.DEVNULL
            return subprocess.call([*opener, path], stdin=quiet, stdout=quiet, stderr=quiet, cwd="/") == 0
    return False
