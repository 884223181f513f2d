"""`sixfs unmount`."""

import click

from sixfs.cli import mountpoints
from sixfs.cli.errors import Failure, about
from sixfs.fuse import mounts


@click.command("unmount")
@click.argument("mountpoint", type=click.Path(readable=False))
def command(mountpoint: str) -> None:
    """Unmount, and return once everything is saved. This also clears a mount whose daemon has died.

    \b
    Example:
      sixfs unmount ~/secrets
    """
    with about(mountpoint):
        mount = mounts.mount_at(mountpoint)
        if mount is None:
            raise Failure(f"{mountpoint}: not a sixfs mount; 'sixfs status' lists them")
        mountpoints.unmount(mount)
