"""Asks for a passphrase: on the terminal, or else in a dialog."""

import os
import termios
from collections.abc import Callable

from sixfs.cli.progress import paused
from sixfs.desktop import dialog
from sixfs.text import printable


def ask(question: str) -> bytes | None:
    """Return the answer, or None if there is none or there is nobody to ask."""
    question = printable(question)
    try:
        terminal = os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY)
    except OSError:
        return dialog.ask_passphrase(question) or None
    try:
        with paused():
            return _on_terminal(terminal, question) or None
    finally:
        os.close(terminal)


def confirming_dialog() -> Callable[[str], bool] | None:
    """If passphrases are asked for in a dialog, return a way to ask for a yes or a no."""
    try:
        os.close(os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY))
    except OSError:
        return dialog.confirm if dialog.has_display() and dialog.is_available() else None
    return None


def _on_terminal(terminal: int, question: str) -> bytes:
    """This does not use `getpass`, which decodes the answer and falls back on standard input."""
    settings = termios.tcgetattr(terminal)
    silent = [*settings[:3], settings[3] & ~termios.ECHO, *settings[4:]]
    termios.tcsetattr(terminal, termios.TCSADRAIN, silent)
    try:
        os.write(terminal, f"{question}: ".encode())
        with open(terminal, "rb", buffering=0, closefd=False) as keyboard:
            return keyboard.readline().rstrip(b"\r\n")
    finally:
        termios.tcsetattr(terminal, termios.TCSADRAIN, settings)
        os.write(terminal, b"\n")
