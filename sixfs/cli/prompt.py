"""Asks for a passphrase: on the terminal, or else in a dialog."""

import os
import shutil
import subprocess
import termios
from urllib.parse import quote, unquote_to_bytes

from sixfs.text import printable

TITLE = "sixfs"


def ask(question: str) -> bytes | None:
    """None if there is nobody to ask, or no answer."""
    question = printable(question)
    try:
        terminal = os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY)
    except OSError:
        return _in_dialog(question) or None
    try:
        return _on_terminal(terminal, question) or None
    finally:
        os.close(terminal)


def _on_terminal(terminal: int, question: str) -> bytes:
    """Not `getpass`, which decodes the answer and falls back on standard input."""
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


def _in_dialog(question: str) -> bytes | None:
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return None
    if askpass := shutil.which(os.environ.get("SSH_ASKPASS", "")):
        return _printed_by([askpass, question])
    if shutil.which("pinentry"):
        reply = _run(
            ["pinentry"], f"SETTITLE {TITLE}\nSETDESC {quote(question, safe=' ')[:900]}\nGETPIN\nBYE\n"
        ).stdout.splitlines()
        errors = [line for line in reply if line.startswith(b"ERR")]
        # One that was built for terminals fails here, and the next program gets its turn.
        if reply and all(b"cancel" in line.lower() or line.startswith(b"ERR 83886179") for line in errors):
            return b"".join(unquote_to_bytes(line[2:]) for line in reply if line.startswith(b"D "))
    if shutil.which("zenity"):
        return _printed_by(["zenity", "--password", f"--title={question}"])
    if shutil.which("kdialog"):
        return _printed_by(["kdialog", "--title", TITLE, "--password", question.replace("<", "‹")])
    return None


def _printed_by(command: list[str]) -> bytes | None:
    result = _run(command)
    return None if result.returncode else result.stdout.rstrip(b"\r\n")


def _run(command: list[str], script: str = "") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, input=script.encode(), capture_output=True, check=False)
