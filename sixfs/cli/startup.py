"""From a request to a running mount, for `sixfs mount` and `sixfs edit`."""

import gc
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from formats.cache import DEFAULT_CAPACITY, Cache
from formats.safe.config import DEFAULT_PROFILE, PROFILES
from formats.storage.probing import probed
from sixfs.cli.messages import say
from sixfs.desktop.alerts import Alerts
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.fuse import control, mountpoints
from sixfs.imports import imported
from sixfs.keys import defaults
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.policy import RecipientPolicy
from sixfs.tree import roots
from sixfs.tree.mirror.loops import LoopGuard
from sixfs.tree.mirror.number_record import NumberRecord
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.survey import header_of, headers_below
from sixfs.tree.nodes import FolderNode
from sixfs.tree.problems import Problem, Problems
from sixfs.tree.views.kinds import SAFE
from sixfs.tree.views.nested import MAX_DEPTH
from sixfs.tree.views.protocol import Context

DEVICE = "/dev/fuse"


@dataclass(frozen=True, kw_only=True)
class Request:
    source: str
    mountpoint: str | None
    credentials: Credentials
    read_only: bool = False
    recursive: bool = False
    fuse_options: frozenset[str] = frozenset()
    cache_size: int = DEFAULT_CAPACITY
    idle: int | None = None
    recipients: tuple[str, ...] = ()
    profile: str = DEFAULT_PROFILE
    codec_plugins: tuple[str, ...] = ()
    notify: bool = False
    is_quiet: bool = False


def run(request: Request, on_ready: Callable[[str], None]) -> None:
    """Mount, tell `on_ready` the path, and serve until the mount ends."""
    guard_secrets()
    _check_fuse()
    gc.freeze()  # what is loaded so far stays, and a full collection would hold up a request to search it
    if request.mountpoint:
        with about(request.mountpoint):
            mountpoints.clear_dead(request.mountpoint)  # before all else, as it may be the source too
    source = os.path.realpath(request.source)
    alerts = Alerts(source)
    problems = Problems(_announce, alerts.send if request.notify else lambda problem: None)
    with about(request.source):
        root, mirror, new_files = _tree(request, source, problems)
    mirror.context.keyring.ask = None  # from here on there is nobody to ask
    from sixfs.fuse import daemon

    mountpoint = mountpoints.prepare(source, request.mountpoint)

    def ready() -> None:
        if new_files and not request.is_quiet:
            say(new_files)
        on_ready(mountpoint)

    try:
        with about(mountpoint):
            facts: dict[str, object] = {"new_files": new_files}
            settings = daemon.Settings(source, mountpoint, request.fuse_options, request.idle, facts)
            daemon.serve(root, mirror, settings, ready)
    finally:
        mountpoints.tidy(mountpoint)
        mirror.numbering.finish()
        alerts.finish()
    mountpoints.check_saved(mountpoint, problems.failed_saves())


def _tree(request: Request, source: str, problems: Problems) -> tuple[FolderNode, Mirror, str | None]:
    """Build the tree. Return its root, its shared state, and a sentence on who new files are locked to."""
    is_folder = os.path.isdir(source)
    folder, name = (source, "") if is_folder else os.path.split(source)
    try:
        root_fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:
        if is_folder:
            raise
        root_fd = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    keyring = request.credentials.keyring(source)
    context = Context(keyring, Cache(request.cache_size), request.codec_plugins)
    loop_guard = LoopGuard(_mounted_paths)
    mirror = Mirror(root_fd, context, problems, loop_guard, MAX_DEPTH if request.recursive else 1)
    if not mirror.capabilities.has_true_inodes:
        mirror.numbering.resume(NumberRecord(folder))
    if is_folder:
        config = None if request.read_only else PROFILES[request.profile]
        survey = partial(headers_below, source, _mounted_paths)
        default = defaults.for_folder(
            source, survey, request.credentials, keyring, request.recipients, config
        )
        if default.envelope and not _allow_saves(mirror, RecipientPolicy(keyring, default.envelope)):
            return roots.folder_root(mirror), mirror, None
        return roots.folder_root(mirror), mirror, default.sentence
    if request.recipients:
        raise Failure(
            f"{request.source}: --recipient is for folders; use 'sixfs lock add' on a file", BAD_USAGE
        )
    subject = roots.subject_claim(root_fd, name, mirror.depth)
    if subject.layers != (SAFE,) or request.read_only:
        return roots.file_root(mirror, subject), mirror, None
    policy = RecipientPolicy(keyring, defaults.for_file(partial(header_of, root_fd, name), keyring))
    sentence = f"new files get the LOCKs of {name}" if _allow_saves(mirror, policy) else None
    return roots.file_root(mirror, subject), mirror, sentence


def _allow_saves(mirror: Mirror, policy: RecipientPolicy) -> bool:
    """Make the mount writable, unless no save on its source could be all or nothing."""
    mirror.capabilities = probed(mirror.root_fd)
    if reason := mirror.capabilities.no_safe_save:
        remedy = "with rclone, mount it with --vfs-cache-mode writes"
        mirror.problems.report(
            "", f"read-only, as the source's filesystem allows no safe save: {reason}; {remedy}"
        )
        return False
    mirror.policy = policy
    return True


def _mounted_paths() -> list[str]:
    return [mount.mountpoint for mount in control.mounts()]


def _announce(problem: Problem) -> None:
    with suppress(OSError):  # the terminal may have gone
        say(problem.reason if problem.path == "." else f"{problem.path}: {problem.reason}")


def _check_fuse() -> None:
    if not shutil.which(control.FUSERMOUNT):
        raise Failure(f"{control.FUSERMOUNT} is missing; install the package fuse3")
    try:
        os.close(os.open(DEVICE, os.O_RDWR))
    except PermissionError as error:
        remedy = "ask for 'chmod 666 /dev/fuse', or allow the device in the container"
        raise Failure(f"{DEVICE}: {error.strerror}; {remedy}") from None
    except OSError as error:
        remedy = "run 'modprobe fuse', or start the container with '--device /dev/fuse'"
        raise Failure(f"{DEVICE}: {error.strerror}; {remedy}") from None
    try:
        imported("sixfs.fuse.daemon")
    except ImportError as error:
        raise Failure(f"FUSE cannot be loaded ({error}); install the package fuse3, then pyfuse3") from None
