"""From a request to a running mount, for `sixfs mount` and `sixfs edit`."""

import gc
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress

from formats.remote.urls import is_url, name_of, shown
from sixfs.actions import assembly
from sixfs.actions.assembly import Request
from sixfs.cli.messages import say
from sixfs.desktop.alerts import Alerts
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.fuse import control, mountpoints, unmounting
from sixfs.fuse.settings import Settings
from sixfs.imports import imported
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.vault.finding import vault_of
from sixfs.paths import is_within, runtime_folder
from sixfs.vfs.links import LinkGuard, SourceFolder
from sixfs.vfs.problems import Problem, Problems

DEVICE = "/dev/fuse"


def run(request: Request, on_ready: Callable[[str], None], *, tells_file: bool = False) -> None:
    """Mount, tell `on_ready` the path of the mount or of its one file, and serve until the mount ends."""
    guard_secrets()
    _check_fuse()
    gc.freeze()  # what is loaded so far stays, and a full collection would hold up a request to search it
    if request.mountpoint:
        with about(request.mountpoint):
            mountpoints.clear_dead(request.mountpoint)  # before all else, as it may be the source too
        if vault := vault_of(request.mountpoint):
            cause = f"whatever syncs the vault {vault} would take the mount's files too"
            raise Failure(f"{request.mountpoint}: {cause}; choose a mount point outside it", BAD_USAGE)
    source = shown(request.source) if is_url(request.source) else os.path.realpath(request.source)
    alerts = Alerts(source)
    problems = Problems(_announce, alerts.send if request.notify else lambda problem: None)
    with about(request.source):
        assembled = assembly.assemble(request, source, problems)
        decrypts, is_writable = assembly.decrypts(request, assembled), assembled.traits.is_writable
        stored = None
        if is_writable and not request.write:
            folder = source if os.path.isdir(source) else os.path.dirname(source)
            stored = SourceFolder.at(assembled.vault or folder)
    request.credentials.check_remembered()
    assembled.keyring.ask = None  # from here on there is nobody to ask
    request.credentials.stop_asking()
    from sixfs.fuse import daemon

    mountpoint = _mountpoint(request, source, assembled.vault, decrypts=decrypts)
    settings = Settings(
        assembled.stored or source,
        mountpoint,
        assembled.traits,
        request.fuse_options,
        request.idle,
        {"new_files": assembled.new_files, "decrypts": decrypts},
        LinkGuard(assembled.fs, mountpoint, stored) if stored else None,
        bars_indexers=decrypts and not request.thumbnails,
        guards_underlay=(decrypts or is_writable) and not is_within(source, mountpoint),
        answer=assembled.answer,
    )

    def ready() -> None:
        if assembled.new_files and not request.is_quiet:
            say(assembled.new_files)
        on_ready(os.path.join(mountpoint, assembled.file or "") if tells_file else mountpoint)

    try:
        with about(mountpoint):
            daemon.serve(assembled.fs, settings, ready)
    finally:
        mountpoints.tidy(mountpoint)
        alerts.finish()
    unmounting.check_saved(mountpoint, problems.failed_saves())


def _mountpoint(request: Request, source: str, vault: str | None, *, decrypts: bool) -> str:
    if request.mountpoint:
        return mountpoints.named(request.mountpoint)
    is_shared = "allow_other" in request.fuse_options  # and no other user can enter the runtime folder
    away_in = (tempfile.gettempdir() if is_shared else runtime_folder()) if decrypts else None
    if is_url(request.source):
        folder = os.path.dirname(vault) if (vault := vault_of(os.curdir)) else os.curdir
        return mountpoints.default(name_of(request.source), folder, away_in)
    return mountpoints.default(source, os.path.dirname(vault or source), away_in)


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
