"""Real filesystems to keep a source on, each with a time limit and a tear-down. None uses a network."""

import os
import shutil
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.mount.mounted import eventually, needs_root
from tests.programs import missing, run

TIME_LIMIT = 170 * int(os.environ.get("SIXFS_LOAD", "1"))
MATRIX = ["ext4", "exfat", "ntfs", "sshfs"]
SFTP_SERVERS = (
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
)


@dataclass
class Disk:
    kind: str
    path: Path
    behind: Path
    """The folder as another machine sees it. On a local disk, it is `path`."""
    pid: int = 0
    """That of sshfs."""

    @property
    def has_modes(self):
        return self.kind in ("ext4", "sshfs")

    @property
    def has_symlinks(self):
        return self.kind in ("ext4", "ntfs", "sshfs")

    @property
    def time_step_ns(self):
        return {"exfat": 10**9, "sshfs": 10**9, "ntfs": 100}.get(self.kind, 1)


@contextmanager
def disk_of(kind, folder, size="512M"):
    """Mount a new filesystem in `folder`. `kind` is one of `MATRIX`, "rclone" or "rclone with no cache"."""
    needs_root()
    top, image, server = folder / "disk", folder / "image", folder / "server"
    pid = 0
    top.mkdir()
    with ExitStack() as stack:
        if kind in ("ext4", "exfat", "ntfs"):
            run("truncate", "-s", size, image)
            stack.callback(image.unlink)
            server = top
        else:
            server.mkdir()
        if kind == "ext4":
            run("mkfs.ext4", "-q", "-I", "256", image)
            run("mount", "-o", "loop", image, top)
            stack.callback(run, "umount", "--lazy", top)
        elif kind == "exfat":
            run("mkfs.exfat", image)
            device = run("losetup", "--find", "--show", image).stdout.decode().strip()
            stack.callback(run, "losetup", "--detach", device)
            stack.enter_context(_served(top, "mount.exfat-fuse", "-d", device, top))
        elif kind == "ntfs":
            run("mkntfs", "-q", "-F", "-f", image)
            stack.enter_context(_served(top, "lowntfs-3g", "-o", "ignore_case,no_detach", image, top))
        elif kind == "sshfs":
            pid = stack.enter_context(sshfs(server, top)).pid
        else:
            cache = [
                "--vfs-cache-mode",
                "writes" if kind == "rclone" else "off",
                "--cache-dir",
                folder / "cache",
            ]
            stack.enter_context(_served(top, "rclone", "mount", "--config", "/dev/null", *cache, server, top))
        (top / "source").mkdir()
        yield Disk(kind, top / "source", server / "source", pid)


@contextmanager
def sshfs(server, top, *options):
    """sshfs talks to an SFTP server through a pipe, in place of ssh."""
    program = next(filter(os.path.exists, SFTP_SERVERS), None) or missing("sftp-server")
    ssh = top.with_name(f"{top.name}-ssh")
    ssh.write_text(f"#!/bin/sh\necho $$ > {ssh}.pid\nexec {program}\n")
    ssh.chmod(0o755)
    with _served(top, "sshfs", "-f", *options, "-o", f"ssh_command={ssh}", f"local:{server}", top) as daemon:
        yield daemon


@contextmanager
def _served(top, *command):
    if not shutil.which(command[0]):
        missing(command[0])
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdin=quiet, stdout=quiet, stderr=quiet) as daemon:
        watchdog = threading.Timer(TIME_LIMIT, daemon.kill)
        watchdog.start()
        try:
            eventually(lambda: os.path.ismount(top), within=30)
            yield daemon
        finally:
            watchdog.cancel()
            run("umount", "--lazy", top, code=None)
            daemon.kill()
