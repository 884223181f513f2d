"""`sixfs unmount`."""

import click

from sixfs.cli import options
from sixfs.errors import Failure, about
from sixfs.fuse import control, unmounting


@click.command("unmount")
@click.argument("mountpoint", type=options.UntouchedPath(), required=False)
@click.option("--all", "is_all", is_flag=True, help="Unmount all of your sixfs mounts.")
@click.option("--force", is_flag=True, help="End a busy mount too. A half-written file is set aside.")
def command(mountpoint: str | None, is_all: bool, force: bool) -> None:
    """Unmount, and return once everything is saved. This also clears a mount whose daemon has died.

    If any file was not saved, or was cut short, it names those files and exits with 1. A mount that is in use
    stays, unless you give --force, and the exit code is 1 too. --all still unmounts the others.

    \b
    Examples:
      sixfs unmount ~/secrets
      sixfs unmount --all
      sixfs unmount --all --force    # for a screen lock
    """
    if is_all == (mountpoint is not None):
        raise click.UsageError("give either MOUNTPOINT or --all")
    if mountpoint is None:
        mounts = unmounting.own_mounts()
    else:
        with about(mountpoint):
            mount = control.mount_at(mountpoint)
        if mount is None:
            raise Failure(f"{mountpoint}: not a sixfs mount; 'sixfs status' lists them")
        mounts = unmounting.with_inner_mounts(mount) if force else [mount]
    if failures := unmounting.unmount_each(mounts, force=force):
        *details, last = [line for failure in failures for line in (*failure.details, str(failure))]
        raise Failure(last, details=details)
