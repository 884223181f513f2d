"""`sixfs desktop`."""

import click

from sixfs.cli.messages import say
from sixfs.desktop import dialog, opening, registration
from sixfs.errors import Failure


@click.group("desktop")
def command() -> None:
    """Open the four formats with a double click.

    \b
    Examples:
      sixfs desktop install
      sixfs desktop uninstall
    """


@command.command()
def install() -> None:
    """Register the file types, their icons and their handlers, for you alone.

    \b
    Example:
      sixfs desktop install
    """
    for warning in registration.install():
        say(warning)
    say("a double click now opens .6cy, .safe, .slz and .ntcf files")
    if not dialog.is_available():
        say("there is no program to ask for a passphrase or show an error; install zenity or kdialog")


@command.command()
def uninstall() -> None:
    """Undo 'sixfs desktop install'. What is mounted stays mounted.

    \b
    Example:
      sixfs desktop uninstall
    """
    say(
        "the file types and their handlers are removed"
        if registration.uninstall()
        else "nothing was installed"
    )


@command.command("open")
@click.argument("file", type=click.Path(readable=False))
@click.option("--write", is_flag=True, help="Mount a .6cy archive so that it can be changed.")
def open_file(file: str, write: bool) -> None:
    """Do what a double click does: mount FILE, and open its folder or its content.

    A file in a vault unlocks the whole vault.

    \b
    Examples:
      sixfs desktop open photos.6cy
      sixfs desktop open --write photos.6cy
    """
    try:
        warnings = opening.open_file(file, write=write)
    except Failure as failure:
        dialog.show_error(str(failure))
        raise
    if warnings:
        message = f"{file}: {'; '.join(warnings)}"
        say(message)
        dialog.show_error(message)
