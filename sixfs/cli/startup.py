"""From a request to a running mount, for `sixfs mount` and `sixfs edit`."""

import gc
import os
import shutil
from collections.abc import Callable
from contextlib import suppress

from formats.remote.urls import is_url, name_of, shown
from sixfs.cli import assembly
from sixfs.cli.assembly import Request
from sixfs.cli.messages import say
from sixfs.desktop.alerts import Alerts
from sixfs.errors import Failure, about
from sixfs.fuse import control, mountpoints
from sixfs.imports import imported
from sixfs.keys.hardening import guard_secrets
from sixfs.tree.links import LinkGuard
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.problems import Problem, Problems

DEVICE = "/dev/fuse"


def run(request: Request, on_ready: Callable[[str], None]) -> None:
    """Mount, tell `on_ready` the path, and serve until the mount ends."""
    guard_secrets()
    _check_fuse()
    gc.freeze()  # what is loaded so far stays, and a full collection would hold up a request to search it
    if request.mountpoint:
        with about(request.mountpoint):
            mountpoints.clear_dead(request.mountpoint)  # before all else, as it may be the source too
    is_remote = is_url(request.source)
    source = shown(request.source) if is_remote else os.path.realpath(request.source)
    alerts = Alerts(source)
    problems = Problems(_announce, alerts.send if request.notify else lambda problem: None)
    with about(request.source):
        root, mount, new_files, vault = assembly.tree_for(request, source, problems)
        stored = None
        if isinstance(mount, Mirror) and mount.is_writable:
            stored = os.stat(vault) if vault else os.fstat(mount.root_fd)
    mount.context.keyring.ask = None  # from here on there is nobody to ask
    request.credentials.stop_asking()
    from sixfs.fuse import daemon

    if is_remote:
        mountpoint = mountpoints.prepare(name_of(request.source), request.mountpoint, os.curdir)
    else:
        mountpoint = mountpoints.prepare(source, request.mountpoint, os.path.dirname(vault or source))

    def ready() -> None:
        if new_files and not request.is_quiet:
            say(new_files)
        on_ready(mountpoint)

    try:
        with about(mountpoint):
            facts: dict[str, object] = {"new_files": new_files}
            links = LinkGuard(root, mountpoint, stored) if stored else None
            settings = daemon.Settings(source, mountpoint, request.fuse_options, request.idle, facts, links)
            daemon.serve(root, mount, settings, ready)
    finally:
        mountpoints.tidy(mountpoint)
        mount.finish()
        alerts.finish()
    mountpoints.check_saved(mountpoint, problems.failed_saves())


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
