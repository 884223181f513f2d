"""`sixfs edit`."""

import os
import secrets
import stat
import time
from collections.abc import Callable

import click

from formats import FileSource, Unsupported
from formats.remote.urls import is_url
from formats.safe.config import DEFAULT_CONFIG
from sixfs.actions.assembly import Request
from sixfs.cli import startup
from sixfs.cli.credential_options import vault_credential_options
from sixfs.cli.editors import run_editor
from sixfs.cli.messages import reported, say
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.fuse import control, process, unmounting
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.packing import new_file
from sixfs.keys.recipients import LockRequest
from sixfs.keys.vault.finding import vault_of
from sixfs.keys.vault.locating import Keyrings
from sixfs.paths import runtime_folder
from sixfs.views.kinds import SAFE, kind_by_name, recognise


@click.command("edit")
@click.argument("file", metavar="FILE.safe", type=click.Path(readable=False))
@vault_credential_options
def command(file: str, credentials: Credentials) -> int:
    """Edit a SAFE file with $VISUAL or $EDITOR, in a private mount. A file that is missing is created.

    vim, Neovim and nano are kept from writing the text anywhere else. The editor must not return before you
    have finished: give a graphical one its --wait option.

    \b
    Examples:
      sixfs edit notes.txt.safe
      VISUAL='gedit --wait' sixfs edit -i me.key notes.txt.safe
    """
    if is_url(file):
        raise Failure(f"{file}: a URL is read-only; 'sixfs mount' shows it", BAD_USAGE)
    name, vault = os.path.basename(os.path.realpath(file)), vault_of(file)
    is_new = not os.path.lexists(file) and kind_by_name(name) is SAFE
    if not (is_new or vault):
        with about(file), FileSource(file) as source:
            if recognise(source, name) is not SAFE:
                raise Unsupported("not a SAFE file")
    mountpoint = os.path.join(runtime_folder(), f"sixfs-{secrets.token_hex(6)}")

    def serve(detach: Callable[[str], None]) -> None:
        process.end_with_parent()
        guard_secrets()
        if _is_missing_in_vault(file, credentials) if vault else is_new:
            with about(file), new_file(file, DEFAULT_CONFIG, LockRequest(), credentials) as (_, words):
                pass
            say(f"{file} is new, and locked to {words}")
        request = Request(source=file, mountpoint=mountpoint, credentials=credentials, is_quiet=True)
        startup.run(request, detach, tells_file=True)

    outcome = process.in_background(lambda detach: reported(lambda: serve(detach)))
    credentials.remember = False  # which the daemon has seen to
    if isinstance(outcome, int):
        return outcome
    code = run_editor(outcome)
    with about(file):
        _finish(os.path.dirname(outcome))
    if code:
        raise Failure(f"{file}: the editor ended with code {code}; whatever it saved is kept")
    return 0


def _is_missing_in_vault(file: str, credentials: Credentials) -> bool:
    try:
        located = Keyrings(credentials, file).locate(file)
    except Failure as failure:
        if isinstance(failure.__cause__, FileNotFoundError):
            return True
        raise
    if not (located and located.node.kind == stat.S_IFREG):
        raise Failure(f"{file}: not a file of the vault's")
    return False


def _finish(mountpoint: str) -> None:
    mount = control.mount_at(mountpoint)
    report = mount and mount.report()
    for problem in report["problems"] if report else []:
        say(f"{problem['path']}: {problem['reason']}")
    if mount and (users := mount.users()):
        say(f"waiting for {', '.join(users)} to close the file")
        while mount.users():
            time.sleep(0.2)
    if mount:
        unmounting.unmount(mount)
