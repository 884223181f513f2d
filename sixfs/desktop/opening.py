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
from formats.names import fitted
from formats.storage.advisory import flock
from sixfs.desktop.dialog import has_display
from sixfs.desktop.registration import SIXFS
from sixfs.errors import BAD_USAGE, DAMAGED, FAILED, Failure, about
from sixfs.fuse import control, mountpoints, unmounting
from sixfs.fuse.control import Mount
from sixfs.keys.vault.finding import KEY_FOLDER, VERSION_STORES, vault_of
from sixfs.paths import is_within
from sixfs.views.kinds import SAFE, SIXCY, Kind, kind_by_name, recognise
from sixfs.views.layers import MAX_DEPTH

OPENERS = (("gio", "open"), ("xdg-open",))


def open_file(file: str, *, write: bool = False) -> list[str]:
    """Mount the file, or the vault that it is in, and open it. `write` is for an archive.

    The result is a new mount's warnings, such as that the file was recovered.
    """
    path = os.path.realpath(file)
    with about(file):
        with FileSource(path) as content:
            kind = recognise(content, os.path.basename(path))
        if write and kind is not SIXCY:
            raise Failure(f"{file}: --write is only for {SIXCY.suffix} archives", BAD_USAGE)
        # Content that is itself in one of the formats comes back to this handler, with no further click.
        if _depth(path) >= MAX_DEPTH:
            raise Failure(f"{file}: nested past the limit of {MAX_DEPTH} layers", DAMAGED)
        vault = _vault_to_unlock(path)
        with _one_click_at_a_time():
            known = _live_mount(path, kind, vault, write)
            mount = known or _mount(vault or path, _folder_name(path, vault, write), write)
        warnings = [] if known else [problem["reason"] for problem in _problems(mount)]
        target = _shown_at(mount, path, kind) or mount.mountpoint
        if vault:
            _check_opens(mount, target)
    if not (_launch(target) or (target != mount.mountpoint and _launch(os.path.dirname(target)))):
        raise Failure(f"{file}: it is mounted at {mount.mountpoint}, but no application opens it")
    return warnings


def _vault_to_unlock(path: str) -> str | None:
    """A plain file in a vault unlocks nothing, and nor does a sync tool's old version of a file."""
    vault = vault_of(path) if kind_by_name(os.path.basename(path)) is SAFE else None
    return vault if vault and Path(path).relative_to(vault).parts[0] not in VERSION_STORES else None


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


def _live_mount(path: str, kind: Kind, vault: str | None, write: bool) -> Mount | None:
    """Find a mount that shows the file already. That of an archive must be writable only if `write` is."""
    for mount in control.mounts():
        is_of_vault = vault and is_within(mount.source, vault) and is_within(path, mount.source)
        if mount.source != path and not is_of_vault:
            continue
        with suppress(PermissionError):  # another user's
            if mount.report() is None:
                unmounting.unmount(mount)
            elif vault:
                if _shown_at(mount, path, kind):  # with --tables, it is not
                    return mount
            elif kind is not SIXCY or mount.is_read_only != write:
                return mount
    return None


def _mount(source: str, name: str, write: bool) -> Mount:
    mountpoint = _free_mountpoint(name)
    result = subprocess.run(
        [*SIXFS, "mount", "--notify", *["--write"] * write, source, mountpoint],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        start_new_session=has_display(),  # a desktop may have a terminal that nobody is looking at
        check=False,
    )
    lines = [line.removeprefix("sixfs: ") for line in os.fsdecode(result.stderr).splitlines()]
    mount = None if result.returncode else control.mount_at(mountpoint)
    if mount is None:
        raise Failure(lines[-1] if lines else f"{source}: the mount failed", max(result.returncode, FAILED))
    return mount


def _problems(mount: Mount) -> list[dict[str, str]]:
    return list((mount.report() or {}).get("problems", ()))


def _folder_name(path: str, vault: str | None, write: bool) -> str:
    """The side bar shows only this name, so it says what kind of mount it is."""
    name = os.path.basename(vault or path)
    stem = os.path.splitext(name)[0] if kind_by_name(name) and not vault else name
    stem = stem.lstrip(".") or "sixfs"  # GIO does not list a hidden mount
    return stem + (" (unlocked)" if vault else " (writable)" * write)


def _free_mountpoint(name: str) -> str:
    """Choose a mount point in the home folder, where GIO lists mounts.

    Beside the file, a sync tool might see the plaintext.
    """
    for number in itertools.count(1):
        path = os.path.join(Path.home().resolve(), fitted(name, f" ({number})" * (number > 1)))
        mountpoints.tidy(path)  # one that a power cut left behind
        if not os.path.lexists(path):
            break
    return path


def _shown_at(mount: Mount, path: str, kind: Kind) -> str | None:
    """Where the mount shows the file's content, if it does. A vault's key file stands for the whole vault."""
    folder, name = os.path.split(path)
    if kind.is_folder or (os.path.basename(folder) == KEY_FOLDER and mount.source == os.path.dirname(folder)):
        return mount.mountpoint
    below = "" if mount.source == path else os.path.relpath(folder, mount.source)
    below = mount.ask(locate=path) or os.path.join(below, kind.shown_name(name))
    shown = os.path.normpath(os.path.join(mount.mountpoint, below))
    return shown if os.path.lexists(shown) else None


def _check_opens(mount: Mount, path: str) -> None:
    """A vault mounts even if this file is foreign or damaged, and an application would not say why."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    except OSError as error:
        reasons = {problem["path"]: problem["reason"] for problem in _problems(mount)}
        reason = reasons.get(os.path.relpath(path, mount.mountpoint), error.strerror)
        raise OSError(error.errno, reason) from None


def _launch(path: str) -> bool:
    for opener in OPENERS:
        if shutil.which(opener[0]):
            # The application inherits these streams and outlives us, so none of them can be a pipe.
            quiet = subprocess.DEVNULL
            return subprocess.call([*opener, path], stdin=quiet, stdout=quiet, stderr=quiet, cwd="/") == 0
    return False
