"""Reading from a distant SFTP server, beside OpenSSH's `sftp`. Both times include the login."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

from bench import mounts
from bench.data import Data
from bench.link import HOST, Link
from bench.programs import ENVIRONMENT, Failed, check, contents, digest, run
from bench.trial import Row, Trial, warmed

ROUND_TRIP = 0.05


@contextmanager
def served(trial: Trial, file: Path) -> Iterator[str]:
    """Yields the URL of the file's folder. Meanwhile, $HOME has the keys for that server and no others."""
    (keys := trial.scratch / ".ssh").mkdir()
    for name in ("host", "user"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", keys / name)
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
    (keys / "known_hosts").write_text(f"server {(keys / 'host.pub').read_text()}")
    (keys / "config").write_text(
        f'HostKeyAlias server\nUserKnownHostsFile "{keys}/known_hosts"\nUpdateHostKeys no\n'
        f'IdentityFile "{keys}/user"\nIdentityAgent none\n'
    )
    login = ["--key", keys / "host", "--authorized-keys", keys / "user.pub", "--config", "/dev/null"]
    command = [
        "rclone",
        "serve",
        "sftp",
        "--read-only",
        "--addr",
        f"{HOST}:{port}",
        *login,
        warmed(file).parent,
    ]
    with (
        subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as server,
        Link(port, ROUND_TRIP) as link,
        patch.dict(ENVIRONMENT, HOME=str(trial.scratch)),
    ):
        try:
            while (
                not _is_open(port) or time.time() < file.stat().st_mtime + 1
            ):  # or sixfs would wait for that
                if server.poll() is not None:
                    raise Failed("rclone did not serve SFTP")
                time.sleep(0.02)
            yield f"sftp://{HOST}:{link.port}"
        finally:
            server.terminate()


def verify(trial: Trial) -> None:
    with served(trial, archive := trial.data.small_uncompressed_sixcy()) as url, trial.timed():
        said = run("sixfs", "verify", f"{url}/{archive.name}")
    check(said.endswith(b": ok\n"), True)


def read(trial: Trial) -> None:
    with served(trial, log := trial.data.log()) as url, trial.on(mounts.sixfs(url)) as root:
        trial.read_through(root / log.name, log)
    trial.seconds += trial.seconds_to_ready


def download(file: Callable[[Data], Path], trial: Trial) -> None:
    with served(trial, original := file(trial.data)) as url, trial.timed():
        run("sftp", "-qF", ".ssh/config", f"{url}/{original.name}", "copy", cwd=trial.scratch)
    check(digest(contents(trial.scratch / "copy")), digest(contents(original)))


def _is_open(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port)):
        return True
    return False


AWAY = f"by SFTP, {ROUND_TRIP * 1000:.0f} ms away"
ROWS = (
    Row(
        "sftp-verify",
        f"`verify` an archive of {{small}} {AWAY}",
        "`sftp`, downloading it",
        verify,
        partial(download, Data.small_uncompressed_sixcy),
    ),
    Row(
        "sftp-read",
        f"mount, and read {{log}} {AWAY}",
        "`sftp`, downloading it",
        read,
        partial(download, Data.log),
    ),
)
