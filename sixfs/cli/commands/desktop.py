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
    """Register the file types, an icon and a handler, for you alone.

    \b
    Example:
      sixfs desktop install
    """
    registration.install()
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
        "the file types and their handler are removed"
        if registration.uninstall()
        else "nothing was installed"
    )


@command.command("open")
@click.argument("file", type=click.Path(readable=False))
def open_file(file: str) -> None:
    """Do what a double click does: mount FILE, and open its folder or its content.

    \b
    Example:
      sixfs desktop open photos.6cy
    """
    try:
        warnings = opening.open_file(file)
    except Failure as failure:
        dialog.show_error(str(failure))
        raise
    if warnings:
        message = f"{file}: {'; '.join(warnings)}"
        say(message)
        dialog.show_error(message)
