"""Shows an error to a person who has no terminal."""

import html
import os
import shutil
import subprocess
from urllib.parse import quote

from sixfs.text import printable

TITLE = "sixfs"
MAX_PINENTRY_TEXT = 900


def has_display() -> bool:
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def is_available() -> bool:
    return any(map(shutil.which, ("zenity", "kdialog", "pinentry")))


def show_error(message: str) -> None:
    """Through the first program that works. A file's name in the message is never taken for markup."""
    if not has_display():
        return
    text = printable(message)
    doubled = text.replace("\\", "\\\\")  # zenity, kdialog and notify-send all expand backslashes
    markup = html.escape(doubled, quote=False)
    closed_or_confirmed = (0, 1, 2)
    if (
        _run("zenity", "--error", "--no-markup", f"--title={TITLE}", f"--text={doubled}")
        in closed_or_confirmed
        or _run("kdialog", "--title", TITLE, "--error", f"<p>{markup}</p>") in closed_or_confirmed
        or _run("notify-send", "--urgency=critical", "--icon=sixfs", "--", TITLE, markup) == 0
        or _shown_by_pinentry(text)
    ):
        return
    _run("xmessage", "-center", "-title", TITLE, "-file", "-", script=text)


def _run(*command: str, script: str = "") -> int | None:
    """The exit code, or None if there is no such program."""
    if not shutil.which(command[0]):
        return None
    return subprocess.run(command, input=script.encode(), capture_output=True, check=False).returncode


def _shown_by_pinentry(text: str) -> bool:
    if not shutil.which("pinentry"):
        return False
    script = f"SETTITLE {TITLE}\nSETDESC {quote(text, safe=' ')[:MAX_PINENTRY_TEXT]}\nMESSAGE\nBYE\n"
    reply = subprocess.run(["pinentry"], input=script.encode(), capture_output=True, check=False).stdout
    errors = [line for line in reply.splitlines() if line.startswith(b"ERR")]
    return bool(reply) and all(b"cancel" in line.lower() for line in errors)
