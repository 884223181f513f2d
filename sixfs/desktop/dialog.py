"""Asks for a passphrase, or shows an error, where the user has no terminal."""

import html
import os
import shutil
import subprocess
from urllib.parse import quote, unquote_to_bytes

from sixfs.text import printable

TITLE = "sixfs"
MAX_PINENTRY_TEXT = 900


def has_display() -> bool:
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def is_available() -> bool:
    return any(map(shutil.which, ("zenity", "kdialog", "pinentry")))


def ask_passphrase(question: str) -> bytes | None:
    """Ask through the first program that is installed. Nothing comes back if the user cancels."""
    if not has_display():
        return None
    if askpass := shutil.which(os.environ.get("SSH_ASKPASS", "")):
        return _printed_by(askpass, question)
    if shutil.which("pinentry"):
        reply = _pinentry(question, "GETPIN", heading="Passphrase:")
        errors = [line for line in reply if line.startswith(b"ERR")]
        # One that was built for terminals fails here, and the next program gets its turn.
        if reply and all(b"cancel" in line.lower() or line.startswith(b"ERR 83886179") for line in errors):
            return b"".join(unquote_to_bytes(line[2:]) for line in reply if line.startswith(b"D "))
    if shutil.which("zenity"):
        return _printed_by("zenity", "--password", f"--title={question}")
    if shutil.which("kdialog"):
        return _printed_by("kdialog", "--title", TITLE, "--password", question.replace("<", "‹"))
    return None


def confirm(question: str) -> bool:
    text, doubled, markup = _spellings(question)
    reply = _pinentry(text, "SETOK Yes\nSETCANCEL No\nCONFIRM") if shutil.which("pinentry") else []
    errors = [line for line in reply if line.startswith(b"ERR")]
    if reply and all(b"cancel" in line.lower() or b"confirmed" in line.lower() for line in errors):
        return not errors
    code = _exit_code(
        "zenity", "--question", "--no-markup", "--default-cancel", f"--title={TITLE}", f"--text={doubled}"
    )
    return (
        _exit_code("kdialog", "--title", TITLE, "--yesno", f"<p>{markup}</p>") if code is None else code
    ) == 0


def show_error(message: str) -> None:
    """Use the first program that works. A file's name in the message is never taken for markup."""
    if not has_display():
        return
    text, doubled, markup = _spellings(message)
    closed_or_confirmed = (0, 1, 2)
    if (
        _exit_code("zenity", "--error", "--no-markup", f"--title={TITLE}", f"--text={doubled}")
        in closed_or_confirmed
        or _exit_code("kdialog", "--title", TITLE, "--error", f"<p>{markup}</p>") in closed_or_confirmed
        or _notified(markup)
        or _shown_by_pinentry(text)
    ):
        return
    _exit_code("xmessage", "-center", "-title", TITLE, "-file", "-", script=text)


def notify(message: str) -> None:
    """Send a desktop notification. If none can be sent, show a dialog."""
    if not _notified(_spellings(message)[2]):
        show_error(message)


def _spellings(message: str) -> tuple[str, str, str]:
    """The message as it is, with its backslashes doubled, and as markup too."""
    text = printable(message)
    doubled = text.replace("\\", "\\\\")  # zenity, kdialog and notify-send all expand backslashes
    return text, doubled, html.escape(doubled, quote=False)


def _notified(markup: str) -> bool:
    return _exit_code("notify-send", "--urgency=critical", "--icon=sixfs", "--", TITLE, markup) == 0


def _shown_by_pinentry(text: str) -> bool:
    reply = _pinentry(text, "MESSAGE") if shutil.which("pinentry") else []
    return bool(reply) and all(b"cancel" in line.lower() for line in reply if line.startswith(b"ERR"))


def _pinentry(text: str, action: str, *, heading: str = TITLE) -> list[bytes]:
    quoted = quote(text, safe=" ")[:MAX_PINENTRY_TEXT]
    script = f"SETTITLE {TITLE}\nSETPROMPT {heading}\nSETDESC {quoted}\n{action}\nBYE\n"
    return _run("pinentry", script=script).stdout.splitlines()


def _printed_by(*command: str) -> bytes | None:
    result = _run(*command)
    return None if result.returncode else result.stdout.rstrip(b"\r\n")


def _exit_code(*command: str, script: str = "") -> int | None:
    """Run a program. The result is None if it is not installed."""
    return _run(*command, script=script).returncode if shutil.which(command[0]) else None


def _run(*command: str, script: str = "") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, input=script.encode(), capture_output=True, check=False)
