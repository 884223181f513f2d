"""The entry point: finds the command, and turns failures into one line and an exit code."""

import gc
import os
import sys
from typing import NoReturn, cast

import click

from sixfs.cli.messages import reported
from sixfs.imports import WithoutPandas, imported

COMMANDS = (
    "mount",
    "unmount",
    "status",
    "edit",
    "pack",
    "unpack",
    "compact",
    "info",
    "verify",
    "query",
    "keygen",
    "lock",
    "vault",
    "desktop",
)
GC_THRESHOLD = 20_000
"""A large tree makes many objects that last. At Python's 700, it would search them again and again."""


class Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return cast(click.Command, imported(f"sixfs.cli.commands.{cmd_name}").command)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sixfs", message="sixfs %(version)s")
def sixfs() -> None:
    """Use .6cy archives, SAFE files, .slz files and NTCF telemetry as ordinary files and folders.

    \b
    Examples:
      sixfs mount photos.6cy
      sixfs edit notes.txt.safe
      sixfs query flows.ntcf --where dstport=22 --top srcip
    """


def main() -> NoReturn:
    if sys.getfilesystemencoding() != "utf-8":  # names inside containers are UTF-8 in every locale
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    if sys.stderr is None:  # it was closed, and the next file to be opened must not take its number
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    sys.meta_path.insert(0, WithoutPandas())
    gc.set_threshold(GC_THRESHOLD)
    code = run(sys.argv[1:])
    gc.freeze()  # or the interpreter would search all that was imported once more, on its way out
    sys.exit(code)


def run(arguments: list[str]) -> int:
    if len(arguments) > 2 and arguments[0] not in COMMANDS and arguments[2] == "-o":
        arguments = ["mount", *arguments]  # how mount(8) calls us for `-t fuse.sixfs`
    return reported(lambda: sixfs.main(arguments, "sixfs", standalone_mode=False))
