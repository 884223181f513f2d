"""`sixfs mount`."""

import os
import re
import sys
from typing import Any

import click

from formats.cache import DEFAULT_CAPACITY
from formats.safe.config import DEFAULT_CONFIG, DEFAULT_PROFILE, PROFILES
from sixfs.actions.assembly import Request
from sixfs.cli import options, startup
from sixfs.cli.credential_options import vault_credential_options
from sixfs.cli.messages import reported, say
from sixfs.fuse import process
from sixfs.text import printable

IGNORED = re.compile(
    r"""
    | defaults | rw | exec | async | atime | symfollow                 # so it is anyway, as for an empty word
    | (no)?(auto|users?|owner|group) | nofail | _netdev | silent | loud            # these are for mount(8)
    | (user|u?helper|comment)=.* | [xX]-.*
    | dev | suid                                               # a download must not bring a setuid program
    | (no)?(diratime|relatime|strictatime|lazytime|iversion|mand)     # libfuse knows few of these, if any
    | nosymfollow | nonempty | seclabel
    """,
    re.VERBOSE,
)
"""The options that mount(8) may pass on from fstab, and that libfuse must not get."""


class MountCommand(click.Command):
    """In /etc/fstab everything is a mount option, so `-o identity=KEY` means `--identity KEY`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = {name for option in self.params for name in option.opts}
        given = self.make_parser(ctx).parse_args(list(args))[0].get("fuse_options")
        words = ",".join(given).split(",") if isinstance(given, list) else []
        as_flags = {word: "--read-only" if word == "ro" else f"--{word}" for word in words}
        flags = {word: flag for word, flag in as_flags.items() if flag.partition("=")[0] in own}
        rest = super().parse_args(ctx, [*flags.values(), *args])
        ctx.params["fuse_options"] = frozenset(
            word for word in words if word not in flags and not IGNORED.fullmatch(word)
        )
        if "nosymfollow" in words:
            say("nosymfollow has no effect, since libfuse does not pass it on")
        if not all(word.isascii() for word in ctx.params["fuse_options"]):
            ctx.fail("a FUSE option is not ASCII")
        return rest


@click.command("mount", cls=MountCommand)
@click.argument("source", type=click.Path(readable=False))
@click.argument("mountpoint", type=click.Path(readable=False), required=False)
@click.option("-f", "--foreground", is_flag=True, help="Stay in the foreground, and print failures.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--write", is_flag=True, help="Let a .6cy archive be changed, or make a new one.")
@click.option("--recursive", is_flag=True, help="Open containers inside containers too, read-only.")
@click.option("--tables", is_flag=True, help="Show all the tables below SOURCE as one.")
@click.option("-o", "fuse_options", metavar="FUSE_OPTIONS", multiple=True, help="Such as allow_other.")
@click.option(
    "--cache-size",
    type=options.SIZE,
    default=f"{DEFAULT_CAPACITY >> 20}M",
    show_default=True,
    help="Memory for decoded data.",
)
@click.option("--idle", type=options.DURATION, help="Unmount after this long with nothing open.")
@click.option("--notify", is_flag=True, help="Send a desktop notification when a save fails.")
@click.option("--thumbnails", is_flag=True, help="Let thumbnailers and indexers read what is decrypted.")
@click.option("--no-xattrs", is_flag=True, help="In a vault, do without extended attributes and ACLs.")
@options.verify_late
@options.open_index
@options.recipients
@click.option(
    "--profile",
    type=click.Choice(list(PROFILES)),
    default=DEFAULT_PROFILE,
    show_default=True,
    help="How new files in a folder are encrypted.",
)
@options.codec_plugins
@vault_credential_options
def command(foreground: bool, profile: str, **settings: Any) -> int:
    """Mount a folder or a single file, by its path or, read-only, by its URL.

    The mount's path is printed once it is ready. MOUNTPOINT defaults to a new folder beside SOURCE, which
    is removed at unmount. For a mount that decrypts, that is a symlink to one in the runtime folder.

    \b
    Examples:
      sixfs mount photos.6cy
      sixfs mount --write photos.6cy
      sixfs mount ~/vault ~/secrets -p
      sixfs mount ~/shared-vault -i me.key -r alice.pub
      sixfs mount ~/captures --recursive --read-only
      sixfs mount --tables s3://bucket/captures
    """
    request = Request(config=PROFILES[profile] if options.is_given("profile") else DEFAULT_CONFIG, **settings)
    if foreground:
        startup.run(request, _print_path)
        return 0
    outcome = process.in_background(lambda detach: reported(lambda: startup.run(request, detach)))
    request.credentials.remember = False  # which the daemon has seen to
    if isinstance(outcome, int):
        return outcome
    _print_path(outcome)
    return 0


def _print_path(path: str) -> None:
    """Print the path's exact bytes for a script, or a printable form of them for a terminal."""
    click.echo(printable(path) if sys.stdout.isatty() else os.fsencode(path))
