"""Runs ssh, so that hosts, keys and `~/.ssh/config` mean what they mean to it."""

import errno
import os
import pwd
import re
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from formats.remote.protocol import STALL, Passing, RemoteError, invalid_url
from formats.storage.syscalls import memfd_create

OPTIONS = (
    "ServerAliveInterval=15",
    # The rest undo what a user's settings may hold for a login, as sftp and scp do.
    "ClearAllForwardings=yes",
    "ControlMaster=no",
    "ForwardAgent=no",
    "ForwardX11=no",
    "PermitLocalCommand=no",
    "RemoteCommand=none",
    "RequestTTY=no",
)

_AUTHORITY = re.compile(
    r"(?:([^:]*)(?::(.*))?@)?(?:\[([\w:.%]+)\]|(\w[\w.+-]*))(?::([0-9]{1,5})?)?", re.DOTALL
)
_FOR_A_SHELL = re.compile(r"""^-|['`";&<>|(){}\x00-\x1f]|\$.|\s-""")
"""ssh puts the user's name into a `ProxyCommand` as it stands."""
_REFUSALS = {
    "Host key verification failed": "the server's key is not in known_hosts; connect with ssh first",
    "Permission denied (": "the server takes neither a password nor any key that ssh offers",
    "Too many authentication failures": "the server ended the login, since ssh offered too many keys",
}
_PASSING = re.compile(
    "timed out|Connection (?:refused|reset|closed)|closed by remote|Could not resolve|unreachable|No route"
    "|Broken pipe|not responding"
)


class Ssh:
    """The ssh of one SFTP session. `channel` is its input and output, and it ends when that is closed."""

    def __init__(self, authority: str) -> None:
        if not (found := _AUTHORITY.fullmatch(authority)):
            raise invalid_url()
        user, password = (unquote(part or "", errors="surrogateescape") for part in found.group(1, 2))
        if _FOR_A_SHELL.search(user):
            raise RemoteError(errno.EINVAL, "not a valid name of a user")
        command = ["ssh", *_configuration(), *(f"-o{option}" for option in OPTIONS)]
        command += ["-l", user] * bool(user) + ["-p", found[5]] * bool(found[5])
        if not os.isatty(2):  # at a terminal, the time may go on a jump host's questions
            command.append(f"-oConnectTimeout={STALL}")
        environment = dict(os.environ)
        if password:
            command.append("-oNumberOfPasswordPrompts=1")
            environment |= {
                "SSH_ASKPASS": str(Path(__file__).with_name("askpass")),
                "SSH_ASKPASS_REQUIRE": "force",
                "SIXFS_SSH_PASSWORD": password,
                "SIXFS_PID": str(os.getpid()),
            }
        command += ["-s", "--", found[3] or found[4], "sftp"]
        self._said = open(memfd_create("ssh"), "rb", buffering=0)  # noqa: SIM115
        self.channel, theirs = socket.socketpair()
        with theirs:
            try:
                self._process = subprocess.Popen(
                    command,
                    stdin=theirs.fileno(),
                    stdout=theirs.fileno(),
                    stderr=self._said,
                    cwd="/",
                    env=environment,
                )
            except FileNotFoundError:
                raise RemoteError(
                    errno.ENOPKG, "ssh is missing; install the package openssh-client"
                ) from None

    def end(self) -> None:
        """Whoever reads `channel` then meets its end."""
        with suppress(OSError):
            self.channel.shutdown(socket.SHUT_RDWR)
        self._process.terminate()

    def failure(self) -> RemoteError:
        """Wait for ssh to end, and say why it did."""
        try:
            self._process.wait(1)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        with self._said, self.channel:
            self._said.seek(0)
            said = os.fsdecode(self._said.read())
        if reason := next((reason for words, reason in _REFUSALS.items() if words in said), None):
            return RemoteError(errno.EACCES, reason)
        lines = [
            line.removeprefix("ssh: ") for line in said.splitlines() if line and not line.startswith("debug")
        ]
        reason = f"ssh: {lines[-1][:200]}" if lines else "the connection was lost"
        return Passing(reason) if not lines or _PASSING.search(reason) else RemoteError(errno.EIO, reason)


def _configuration() -> list[str]:
    """`~/.ssh` is the one in $HOME, if that has one."""
    with suppress(KeyError, OSError):
        if os.path.samefile(os.path.expanduser("~"), pwd.getpwuid(os.getuid()).pw_dir):
            return []
    return ["-F", str(Path(__file__).with_name("ssh_config"))] * os.path.isdir(os.path.expanduser("~/.ssh"))
