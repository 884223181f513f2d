"""Starts the user's editor, in such a way that it keeps the text nowhere but beside the file."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from contextlib import suppress

_VIM_SETTINGS = "viminfo= noundofile noshelltemp backupdir=. directory=. updatecount=200"
_VIM = (
    *("-n", "-i", "NONE", "--cmd", "augroup sixfs | augroup END"),
    # A vimrc is read after these commands, and the file after that. Until then, -n keeps a swap file away.
    *("--cmd", f"autocmd sixfs BufReadPre,BufNewFile,BufWritePre * set {_VIM_SETTINGS}"),
)
_NANO = ("--restricted",)
_OPTIONS = {
    re.compile(r"(r?[gn]?vimx?|vim\.\w+|nvim[-.].*appimage|io\.neovim\.nvim)\Z|N?VIM ", re.IGNORECASE): _VIM,
    re.compile(r"r?nano(-tiny)?\Z|GNU nano"): _NANO,
}
"""By the program's name, or by the start of what its --version prints."""
_ANY_EDITOR = ("vi", "editor", "sensible-editor")
"""Each distribution has another program, or a script, under these names."""


def run_editor(path: str) -> int:
    """Run $VISUAL or $EDITOR as a shell command, as git does. The shell never interprets the path."""
    editor = os.environ.get("VISUAL") or os.environ.get("EDITOR") or "vi"
    for number in (signal.SIGINT, signal.SIGQUIT):  # these are for the editor, which must keep its mount
        signal.signal(number, lambda *_: None)
    command = ["sh", "-c", f'{editor} "$@"', "sh", *_options_for(editor), path]
    return subprocess.run(command, check=False).returncode


def _options_for(editor: str) -> tuple[str, ...]:
    """The program need not be the first word, as in `env TERM=xterm vim`."""
    with suppress(ValueError):  # the shell will say what is wrong with the quotes
        for word in shlex.split(editor):
            for sign in _signs_of(os.path.expandvars(os.path.expanduser(word))):
                for pattern, options in _OPTIONS.items():
                    if pattern.match(sign):
                        return options
    return ()


def _signs_of(word: str) -> list[str]:
    if not (program := shutil.which(word)):
        return [word] if word.startswith("io.") else []  # a Flatpak
    names = [os.path.basename(os.path.realpath(program)), os.path.basename(program)]
    if names[0] in _ANY_EDITOR:
        version = subprocess.run([program, "--version"], input=b"", capture_output=True, check=False)
        names.append(os.fsdecode(version.stdout).lstrip())
    return names
