"""SFTP, through fsspec and paramiko. Left to itself, fsspec would take any host's key."""

import errno
import logging
import os
from contextlib import suppress
from typing import Any

import paramiko

from formats.remote.filesystems import FilesystemServer
from formats.remote.protocol import STALL, Passing, RemoteError

KNOWN_HOSTS = ("/etc/ssh/ssh_known_hosts", "~/.ssh/known_hosts")

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # or it prints its own tracebacks


class SftpServer(FilesystemServer):
    def __init__(self, top: str) -> None:
        limits = dict.fromkeys(["timeout", "banner_timeout", "auth_timeout"], STALL)
        super().__init__(top, host_key_policy=_KnownHostsOnly(), **limits)

    def explain(self, error: Exception) -> OSError:
        if isinstance(error, paramiko.AuthenticationException) or "No authentication methods" in str(error):
            return RemoteError(
                errno.EACCES, "the server takes neither the password nor any key in ~/.ssh or the agent"
            )
        if isinstance(error, paramiko.SSHException):
            return Passing("the connection was lost")
        return super().explain(error)

    def _connect(self) -> Any:
        filesystem = super()._connect()
        filesystem.ftp.get_channel().settimeout(STALL)
        return filesystem


class _KnownHostsOnly(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    def missing_host_key(self, client: object, hostname: str, key: object) -> None:
        for path in map(os.path.expanduser, KNOWN_HOSTS):
            with suppress(OSError, paramiko.hostkeys.InvalidHostKey):
                if paramiko.HostKeys(path).check(hostname, key):
                    return
        raise RemoteError(
            errno.EACCES, "the server's key is not the one in ~/.ssh/known_hosts; connect with ssh first"
        )
