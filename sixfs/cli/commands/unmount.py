"""`sixfs unmount`."""

import click

from sixfs.errors import Failure, about
from sixfs.fuse import control, mountpoints


@click.command("unmount")
@click.argument("mountpoint", type=click.Path(readable=False))
def command(mountpoint: str) -> None:
    """Unmount, and return once everything is saved. This also clears a mount whose daemon has died.

    If the last save of any file had failed, it names those files and exits with 1.

    \b
    Example:
      sixfs unmount ~/secrets
    """
    with about(mountpoint):
        mount = control.mount_at(mountpoint)
        if mount is None:
            raise Failure(f"{mountpoint}: not a sixfs mount; 'sixfs status' lists them")
        mountpoints.unmount(mount)
